//! The sections of a FreeRADIUS 3 configuration, and the references between their values.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use foldhash::HashMap;

use crate::import::Place;

pub const ROOT: usize = 0;
/// For one value, with those that it refers to.
const REFERENCES_MAX: usize = 64;
const VALUE_BYTES_MAX: usize = 8192;

pub struct Pair {
    pub place: Place,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    /// `b'\''`, in which nothing expands, another quote, or 0.
    pub quote: u8,
}

pub struct Section {
    pub place: Place,
    pub parent: usize,
    /// In lower case.
    pub kind: Vec<u8>,
    pub name: Vec<u8>,
    pub pairs: Vec<Pair>,
    /// The first line of it that cannot be read.
    pub fault: Option<(Place, &'static str)>,
}

/// Where a key is given twice the first counts, as it does for FreeRADIUS.
pub struct Tree {
    pub sections: Vec<Section>,
    /// By section and lowercase key.
    pairs: HashMap<(usize, Vec<u8>), usize>,
    /// By parent, and `kind` or `kind[name]` in lower case.
    children: HashMap<(usize, Vec<u8>), usize>,
}

impl Tree {
    pub fn new(place: Place) -> Self {
        let mut tree =
            Self { sections: Vec::new(), pairs: <_>::default(), children: <_>::default() };
        tree.add_section(place, ROOT, b"", b"");
        tree
    }

    pub fn add_section(&mut self, place: Place, parent: usize, kind: &[u8], name: &[u8]) -> usize {
        let (index, kind, name) = (self.sections.len(), kind.to_ascii_lowercase(), name.to_vec());
        for key in [kind.clone(), [&kind[..], b"[", &name, b"]"].concat().to_ascii_lowercase()] {
            self.children.entry((parent, key)).or_insert(index);
        }
        self.sections.push(Section { place, parent, kind, name, pairs: Vec::new(), fault: None });
        index
    }

    pub fn add_pair(&mut self, section: usize, pair: Pair) {
        let pairs = &mut self.sections[section].pairs;
        self.pairs.entry((section, pair.key.to_ascii_lowercase())).or_insert(pairs.len());
        pairs.push(pair);
    }

    pub fn pair(&self, section: usize, key: &[u8]) -> Option<&Pair> {
        let index = self.pairs.get(&(section, key.to_ascii_lowercase()))?;
        Some(&self.sections[section].pairs[*index])
    }

    pub fn child(&self, section: usize, key: &[u8]) -> Option<usize> {
        self.children.get(&(section, key.to_ascii_lowercase())).copied()
    }

    /// The value with each `${…}` and `$ENV{…}` filled in.
    pub fn value(&self, section: usize, pair: &Pair) -> Result<Vec<u8>, &'static str> {
        let mut out = Vec::new();
        self.expand(section, pair, &mut out, &mut 0).map(|()| out)
    }

    fn expand(
        &self,
        section: usize,
        pair: &Pair,
        out: &mut Vec<u8>,
        references: &mut usize,
    ) -> Result<(), &'static str> {
        let mut rest = &pair.value[..];
        while let [first, after @ ..] = rest {
            if *references > REFERENCES_MAX || out.len() > VALUE_BYTES_MAX {
                return Err("a value has more than 8KiB or 64 references, or refers to itself");
            }
            let (from_env, from_file) = (rest.strip_prefix(b"$ENV{"), rest.strip_prefix(b"${"));
            let Some(inner) = from_env.or(from_file).filter(|_| pair.quote != b'\'') else {
                out.push(*first);
                rest = after;
                continue;
            };
            let end = memchr::memchr(b'}', inner).ok_or("a `${` or `$ENV{` is not closed")?;
            (*references, rest) = (*references + 1, &inner[end + 1..]);
            if from_env.is_some() {
                let value = std::env::var_os(OsStr::from_bytes(&inner[..end]));
                out.extend(value.ok_or("the variable of an $ENV{…} is not set")?.as_bytes());
            } else {
                self.follow(section, &inner[..end], out, references)?;
            }
        }
        Ok(())
    }

    /// `a` is here or at the top, `a.b` starts at the top, `.a` is here and `..a` one section up.
    fn follow(
        &self,
        here: usize,
        reference: &[u8],
        out: &mut Vec<u8>,
        references: &mut usize,
    ) -> Result<(), &'static str> {
        const UNKNOWN: &str = "a ${…} is not defined: import the radiusd.conf that defines it";
        let dots = reference.iter().take_while(|&&byte| byte == b'.').count();
        let mut is_bracketed = false;
        let mut steps = Vec::from_iter(reference[dots..].split(|&byte| {
            is_bracketed = (is_bracketed || byte == b'[') && byte != b']';
            byte == b'.' && !is_bracketed
        }));
        let key = steps.pop().unwrap_or_default();
        let start = match dots {
            0 if steps.is_empty() && self.pair(here, key).is_some() => here,
            0 => ROOT,
            _ => (1..dots).fold(here, |section, _| self.sections[section].parent),
        };
        let section =
            steps.iter().try_fold(start, |at, step| self.child(at, step)).ok_or(UNKNOWN)?;
        let Section { kind, name, place, .. } = &self.sections[section];
        match (key, self.pair(section, key)) {
            (_, Some(pair)) => return self.expand(section, pair, out, references),
            (b":name", _) => out.extend(kind),
            (b":instance", _) => out.extend(if name.is_empty() { kind } else { name }),
            // radiusd.conf defines these as the folder that it shares with clients.conf.
            (b"confdir" | b"raddbdir", _) if section == ROOT => {
                let folder = std::path::absolute(place.resolve(b".")).map_err(|_| UNKNOWN)?;
                out.extend(folder.as_os_str().as_bytes())
            }
            _ => return Err(UNKNOWN),
        }
        Ok(())
    }
}
