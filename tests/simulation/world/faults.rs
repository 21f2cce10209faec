//! What befalls the gateway while the storm lasts.

use radiam::spool::names;

use super::*;

impl World {
    pub(super) fn inject_fault(&mut self) -> Verdict {
        let discovered = if self.scenario.has_discovery { 3 } else { 0 };
        let (peer, now) = (self.rng.usize(..self.scenario.peers + discovered), self.clocks());
        if self.rng.u8(..3) == 0 {
            self.discover();
        }
        if self.rng.u8(..4) == 0 {
            let moods = [Mood::Healthy, Mood::Down, Mood::Frozen, Mood::Forgetful, Mood::Busy];
            self.wires[WIRES_MAX + self.rng.usize(..COPY_PEERS.len())].mood =
                moods[self.rng.usize(..moods.len())];
        }
        if self.scenario.routing == Routing::Changing && self.rng.u8(..3) == 0 {
            self.reload();
        }
        let connection = self.wires[peer].connection;
        match self.rng.u8(..24) {
            0..2 if self.process.is_some() => self.crash(),
            2..6 => self.disk.state().fuse = Some(self.rng.u32(1..60)),
            6 => self.process.iter_mut().for_each(|process| process.engine.stop(now)),
            kind @ 7..11 => {
                let mut disk = self.disk.state();
                match kind {
                    7 => disk.failure_rate = 0.03,
                    8 => disk.failure_rate = 0.4,
                    9 => disk.are_reads_failing = true,
                    _ => disk.capacity = disk.used() + self.rng.u64(..300_000),
                }
                drop(disk);
                let at = self.within_ms(6000);
                self.schedule(at, Event::DiskRecovers);
            }
            11..13 if self.scenario.has_clock_steps => {
                self.wall_offset_ms = [0, 1_799_990_000_000, 1_900_000_000_000][self.rng.usize(..3)]
            }
            13..16 if self.scenario.has_rot => self.rot(),
            16 => {
                let mut request = Vec::new();
                server::origin()
                    .request(&mut request, command::DISCONNECT_PEER, 1)
                    .put_u32(avp::DISCONNECT_CAUSE, 0);
                self.send_to_gateway(
                    peer,
                    connection,
                    Duration::ZERO,
                    LinkEvent::Received(request.into()),
                );
            }
            17.. => {
                self.wires[peer].mood = Mood::random(&mut self.rng);
                if self.wires[peer].mood == Mood::Down {
                    self.cut(peer, connection);
                }
            }
            _ => {}
        }
        self.turn()
    }

    fn reload(&mut self) {
        let (config, now) = (Arc::new(self.scenario.config(&mut self.rng)), self.clocks());
        let Some(process) = &mut self.process else { return };
        let outcome = process.engine.reload(config, &self.disk, now);
        if self.disk.state().has_blown() {
            self.crash();
        } else if outcome.is_ok() {
            self.discover();
        }
    }

    pub(super) fn discover(&mut self) {
        if let Some(process) = self.process.as_mut().filter(|_| self.scenario.has_discovery) {
            process.engine.handle_discovery(
                PeerId::main(self.scenario.peers),
                server::look_up(&mut self.rng),
            );
        }
    }

    /// Spares the last segment: damage after the last commit mark is taken for a torn write.
    fn rot(&mut self) {
        let mut disk = self.disk.state();
        let mut files: Vec<_> =
            disk.file_names().into_iter().filter(|name| name.ends_with(".log")).collect();
        files.truncate(files.len().saturating_sub(2));
        files.extend(disk.file_names().into_iter().filter(|name| name.ends_with(".shelf")));
        files.extend([names::CHECKPOINT.into(), names::Owner::Main.held()]);
        disk.rot(&files[self.rng.usize(..files.len())]);
    }

    pub(super) fn crash(&mut self) {
        if let Some(process) = self.process.as_ref().filter(|_| self.scenario.has_copies) {
            let trial = process.engine.status(self.clocks()).destinations[1].ledger;
            self.copies.may_be_late |= trial.lost > 0;
        }
        (self.process, self.life) = (None, self.life + 1);
        self.disk.state().fuse = None;
        if self.rng.u8(..3) > 0 {
            self.disk.state().lose_power();
        }
        self.wires.iter_mut().for_each(|wire| wire.connection += 1);
        let at = self.within_ms(1500);
        self.schedule(at, Event::Boot);
    }
}
