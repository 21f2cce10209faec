//! A disk that keeps only what was synced, and of the rest whatever it likes.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use radiam::spool::disk::{Disk, File, Handle};

const SECTOR: usize = 512;

#[derive(Default)]
struct Inode {
    cache: Vec<u8>,
    platter: Vec<u8>,
    dirty: BTreeSet<usize>,
}

impl Inode {
    fn write_back(&mut self, mut is_written: impl FnMut() -> bool) {
        for sector in std::mem::take(&mut self.dirty).into_iter().filter(|_| is_written()) {
            let range = sector * SECTOR..self.cache.len().min((sector + 1) * SECTOR);
            self.platter.resize(self.platter.len().max(range.end), 0);
            self.platter[range.clone()].copy_from_slice(&self.cache[range]);
        }
    }
}

type Node = Arc<Mutex<Inode>>;

/// A create, a rename or a removal. Each reaches the disk whole or not at all, in any order.
struct Change {
    node: Node,
    from: Option<String>,
    to: Option<String>,
}

impl Change {
    fn apply(&self, names: &mut BTreeMap<String, Node>) {
        if let Some(from) = &self.from
            && names.get(from).is_some_and(|node| Arc::ptr_eq(node, &self.node))
        {
            names.remove(from);
        }
        if let Some(to) = &self.to {
            names.retain(|_, node| !Arc::ptr_eq(node, &self.node));
            names.insert(to.clone(), self.node.clone());
        }
    }
}

pub struct State {
    /// The chance that a write, a sync or a change of names fails.
    pub failure_rate: f64,
    pub are_reads_failing: bool,
    pub capacity: u64,
    /// The process dies at this many more operations.
    pub fuse: Option<u32>,
    /// A sabotage: syncs of files report success and do nothing.
    pub ignores_syncs: bool,
    names: BTreeMap<String, Node>,
    synced_names: BTreeMap<String, Node>,
    changes: Vec<Change>,
    rng: Rng,
}

impl State {
    pub fn used(&self) -> u64 {
        self.names.values().map(|node| node.lock().unwrap().cache.len() as u64).sum()
    }

    pub fn has_blown(&self) -> bool {
        self.fuse == Some(0)
    }

    /// `Err` if the process is dead, and otherwise whether this operation fails.
    fn operate(&mut self) -> io::Result<bool> {
        self.fuse = self.fuse.map(|left| left.saturating_sub(1));
        if self.has_blown() { Err(failure()) } else { Ok(self.rng.f64() < self.failure_rate) }
    }

    fn change(&mut self, node: Node, from: Option<&str>, to: Option<&str>) -> io::Result<()> {
        if self.operate()? {
            return Err(failure());
        }
        let change = Change { node, from: from.map(Into::into), to: to.map(Into::into) };
        change.apply(&mut self.names);
        self.changes.push(change);
        Ok(())
    }

    fn node(&self, name: &str) -> io::Result<Node> {
        self.names.get(name).cloned().ok_or(ErrorKind::NotFound.into())
    }

    pub fn lose_power(&mut self) {
        let luck = [0.0, 0.5, 0.9, 1.0][self.rng.usize(..4)];
        for change in std::mem::take(&mut self.changes) {
            if self.rng.bool() {
                change.apply(&mut self.synced_names);
            }
        }
        self.names = self.synced_names.clone();
        for node in self.names.values() {
            let mut node = node.lock().unwrap();
            node.write_back(|| self.rng.f64() < luck);
            node.cache = node.platter.clone();
        }
    }

    pub fn file_names(&self) -> Vec<String> {
        self.names.keys().cloned().collect()
    }

    /// Overwrites a few bytes of the file.
    pub fn rot(&mut self, name: &str) {
        let Ok(node) = self.node(name) else { return };
        let node = &mut *node.lock().unwrap();
        let start = self.rng.usize(..=node.cache.len());
        for at in start..start + self.rng.usize(1..2000) {
            let byte = self.rng.u8(..);
            for bytes in [&mut node.cache, &mut node.platter] {
                bytes.get_mut(at).into_iter().for_each(|old| *old = byte);
            }
        }
    }
}

fn failure() -> io::Error {
    io::Error::other("simulated I/O error")
}

#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

impl SimulatedDisk {
    pub fn new(rng: Rng) -> Self {
        Self(Arc::new(Mutex::new(State {
            failure_rate: 0.0,
            are_reads_failing: false,
            capacity: 1 << 40,
            fuse: None,
            ignores_syncs: false,
            names: BTreeMap::new(),
            synced_names: BTreeMap::new(),
            changes: Vec::new(),
            rng,
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

impl Disk for SimulatedDisk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let size = |node: &Node| node.lock().unwrap().cache.len() as u64;
        Ok(self.state().names.iter().map(|(name, node)| (name.clone(), size(node))).collect())
    }

    fn create(&self, name: &str) -> io::Result<Handle> {
        self.state().change(Node::default(), None, Some(name))?;
        self.open(name)
    }

    fn open(&self, name: &str) -> io::Result<Handle> {
        Ok(Arc::new(OpenFile { node: self.state().node(name)?, disk: self.clone() }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let node = self.state().node(from)?;
        self.state().change(node, Some(from), Some(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let node = self.state().node(name)?;
        self.state().change(node, Some(name), None)
    }

    fn sync_dir(&self) -> io::Result<()> {
        let state = &mut *self.state();
        if state.operate()? {
            return Err(failure());
        }
        state.synced_names = state.names.clone();
        state.changes.clear();
        Ok(())
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let state = self.state();
        Ok(state.capacity.saturating_sub(state.used()))
    }
}

struct OpenFile {
    node: Node,
    disk: SimulatedDisk,
}

impl File for OpenFile {
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if self.disk.state().are_reads_failing {
            return Err(failure());
        }
        let node = self.node.lock().unwrap();
        let bytes = node.cache.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (state, offset) = (&mut *self.disk.state(), offset as usize);
        let is_failing = state.operate()?;
        let free = state.capacity.saturating_sub(state.used()) as usize;
        let mut node = self.node.lock().unwrap();
        let room = (node.cache.len() + free).saturating_sub(offset);
        let count =
            room.min(if is_failing { state.rng.usize(..=bytes.len()) } else { bytes.len() });
        if count > 0 {
            let size = node.cache.len().max(offset + count);
            node.cache.resize(size, 0);
            node.cache[offset..offset + count].copy_from_slice(&bytes[..count]);
            node.dirty.extend(offset / SECTOR..(offset + count).div_ceil(SECTOR));
        }
        match (is_failing, count < bytes.len()) {
            (true, _) => Err(failure()),
            (false, true) => Err(ErrorKind::StorageFull.into()),
            (false, false) => Ok(()),
        }
    }

    /// As on Linux, a failed sync leaves the pages readable and calls them clean, so that a
    /// second sync succeeds without writing them.
    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.disk.state();
        let is_failing = state.operate()?;
        if !state.ignores_syncs {
            self.node.lock().unwrap().write_back(|| !is_failing || state.rng.bool());
        }
        if is_failing { Err(failure()) } else { Ok(()) }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.node.lock().unwrap().cache.len() as u64)
    }
}
