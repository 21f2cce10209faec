//! The RADIUS client: pacing, identifiers, retries and verification. Opens nothing.
//!
//! Call `poll` and send what is in `outbox`, pass each datagram to `handle_response`, and call
//! `poll` again by `deadline`, until `is_done`.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::generator::{Generator, Record};
use super::report::{Counts, Ending};
use super::{BATCH, IDENTIFIERS, Observer, Options};
use crate::radius::{Packet, code};
use crate::time::{Now, earliest};

/// New records in one turn, after which the responses get theirs.
const TURN_RECORDS_MAX: usize = 4 * BATCH;
/// How long an interrupted run waits for the responses that are on their way.
const INTERRUPT_WAIT: Duration = Duration::from_secs(1);
/// A server that has answered before is taken for dead after this much silence.
const SILENCE_MAX: Duration = Duration::from_secs(30);
const LATENCY_MICROS_MAX: u64 = 86_400_000_000;

#[derive(Clone, Copy)]
struct Request {
    record: Record,
    /// When it should have been sent first.
    intended: Duration,
    first_sent: Duration,
    expires: Duration,
    retries: u32,
    delay_secs: u32,
}

/// One identifier of one port.
#[derive(Clone, Default)]
struct Slot {
    request: Option<Request>,
    /// Of the last request, even after its answer.
    authenticator: [u8; 16],
    /// Of the last few that timed out here, whose responses are late rather than forged.
    timed_out: [[u8; 16]; 4],
}

#[derive(Default)]
pub struct Outbox {
    pub bytes: Vec<u8>,
    /// The port of each packet, and its place in `bytes`.
    pub packets: Vec<(usize, Range<usize>)>,
}

pub struct Client<'a> {
    options: &'a Options,
    generator: Generator,
    slots: Vec<Slot>,
    /// Each port's unused identifiers, the longest unused first.
    free: Vec<VecDeque<u8>>,
    /// The port in use and how many requests it has had: a run of them shares a system call.
    port: usize,
    port_uses: usize,
    outstanding: usize,
    /// No request needs attention before this.
    next_scan: Option<Duration>,
    last_answer: Option<Duration>,
    /// Set once no more records are to be started.
    ending: Option<Ending>,
    abandon_at: Option<Duration>,
    answered_after_duration: u64,
    pub outbox: Outbox,
    pub counts: Counts,
    pub latency_micros: Histogram<u64>,
}

impl<'a> Client<'a> {
    /// `ports` must have more identifiers than the window, so that a retry can have a new one.
    pub fn new(options: &'a Options, ports: usize) -> Self {
        Self {
            options,
            generator: Generator::new(options.workload.clone()),
            slots: vec![Slot::default(); ports * IDENTIFIERS],
            free: vec![(0..=u8::MAX).collect(); ports],
            port: 0,
            port_uses: 0,
            outstanding: 0,
            next_scan: None,
            last_answer: None,
            ending: None,
            abandon_at: None,
            answered_after_duration: 0,
            outbox: Outbox::default(),
            counts: Counts::default(),
            latency_micros: Histogram::new_with_max(LATENCY_MICROS_MAX, 3)
                .expect("the bounds are constant and valid"),
        }
    }

    pub fn is_done(&self) -> bool {
        self.outstanding == 0 && (self.ending.is_some() || !self.generator.has_record())
    }

    pub fn ending(&self) -> Ending {
        self.ending.unwrap_or(Ending::Completed)
    }

    /// Records answered in a second. The time after the duration is left out, or the retry of one
    /// lost packet would add seconds in which nothing was offered.
    pub fn rate(&self, elapsed: Duration) -> f64 {
        let period = self.options.duration.map_or(elapsed, |end| end.min(elapsed));
        let answered = self.counts.answered - self.answered_after_duration;
        answered as f64 / period.as_secs_f64().max(1e-6)
    }

    pub fn interrupt(&mut self, now: Now) {
        self.ending = Some(Ending::Interrupted);
        self.abandon_at.get_or_insert(now.uptime + INTERRUPT_WAIT);
    }

    pub fn awaits_response(&self, port: usize) -> bool {
        self.free[port].len() < IDENTIFIERS
    }

    pub fn deadline(&self) -> Option<Duration> {
        let end = self.options.duration.filter(|_| self.ending.is_none());
        earliest([self.next_start(), self.next_scan, self.abandon_at, end])
    }

    /// When the next record is due, unless it must wait for a response.
    fn next_start(&self) -> Option<Duration> {
        let has_room = self.outstanding < self.options.window as usize;
        if self.ending.is_some() || !has_room || !self.generator.has_record() {
            return None;
        }
        let Some(rate) = self.options.rate else { return Some(Duration::ZERO) };
        let due = Duration::try_from_secs_f64(self.counts.sent as f64 / rate).ok()?;
        self.options.duration.is_none_or(|end| due < end).then_some(due)
    }

    pub fn poll(&mut self, now: Now, observer: &mut impl Observer) {
        self.outbox.bytes.clear();
        self.outbox.packets.clear();
        if self.abandon_at.is_some_and(|at| at <= now.uptime) {
            self.counts.unanswered += std::mem::take(&mut self.outstanding) as u64;
            return;
        }
        if self.next_scan.is_some_and(|at| at <= now.uptime) {
            self.scan(now.uptime);
        }
        for _ in 0..TURN_RECORDS_MAX {
            let Some(due) = self.next_start().filter(|due| *due <= now.uptime) else { break };
            let Some(record) = self.generator.take(now.wall_secs()) else { break };
            let request = Request {
                record,
                intended: if self.options.rate.is_some() { due } else { now.uptime },
                first_sent: now.uptime,
                expires: now.uptime + self.options.timeout,
                retries: 0,
                delay_secs: 0,
            };
            self.next_scan.get_or_insert(request.expires);
            self.outstanding += 1;
            self.counts.sent += 1;
            let index = self.allocate();
            observer.sent(&record, self.transmit(index, request));
        }
        if self.options.duration.is_some_and(|end| end <= now.uptime) {
            self.ending.get_or_insert(Ending::Completed);
        }
    }

    fn allocate(&mut self) -> usize {
        loop {
            if self.port_uses < self.options.burst as usize
                && let Some(identifier) = self.free[self.port].pop_front()
            {
                self.port_uses += 1;
                return self.port * IDENTIFIERS + usize::from(identifier);
            }
            (self.port, self.port_uses) = ((self.port + 1) % self.free.len(), 0);
        }
    }

    fn release(&mut self, index: usize) {
        self.slots[index].request = None;
        self.free[index / IDENTIFIERS].push_back(index as u8);
    }

    fn transmit(&mut self, index: usize, request: Request) -> &[u8] {
        let (secret, Outbox { bytes, packets }) = (&self.options.secret, &mut self.outbox);
        let start = bytes.len();
        let packet =
            self.generator.write(&request.record, index as u8, request.delay_secs, secret, bytes);
        packets.push((index / IDENTIFIERS, start..start + packet.len()));
        let slot = &mut self.slots[index];
        slot.authenticator.copy_from_slice(&packet[4..20]);
        slot.request = Some(request);
        packet
    }

    /// Looking through all slots now and then spares every record the upkeep of a timer.
    fn scan(&mut self, now: Duration) {
        let mut soonest = now + self.options.timeout;
        for index in 0..self.slots.len() {
            match self.slots[index].request {
                Some(request) if request.expires <= now => self.expire(index, request, now),
                Some(request) => soonest = soonest.min(request.expires),
                None => {}
            }
        }
        let not_before = now + self.options.timeout / 32;
        self.next_scan = (self.outstanding > 0).then_some(soonest.max(not_before));
    }

    fn expire(&mut self, index: usize, mut request: Request, now: Duration) {
        let slot = &mut self.slots[index];
        if slot.timed_out[0] != slot.authenticator {
            slot.timed_out.rotate_right(1);
            slot.timed_out[0] = slot.authenticator;
        }
        if request.retries >= self.options.retries {
            self.counts.unanswered += 1;
            self.finish(index, &request.record);
            // A run that only a count can end would take all but for ever against a dead server.
            let is_dead = self.last_answer.is_none_or(|at| now >= at + SILENCE_MAX);
            if is_dead && self.options.duration.is_none() && self.generator.has_record() {
                self.ending.get_or_insert(Ending::GaveUp);
            }
            return;
        }
        request.retries += 1;
        request.expires = now + self.options.timeout;
        self.counts.retransmissions += 1;
        if self.options.updates_delay {
            // RFC 2866 §4.1: a changed Acct-Delay-Time needs a new Identifier.
            let waited_secs = u32::try_from((now - request.first_sent).as_secs());
            request.delay_secs = waited_secs.unwrap_or(u32::MAX).max(request.retries);
            let mut new_index = self.allocate();
            self.release(index);
            // Another port may have offered the same number.
            if new_index as u8 == index as u8
                && let free = &mut self.free[new_index / IDENTIFIERS]
                && let Some(other) = free.pop_front()
            {
                free.push_back(new_index as u8);
                new_index = new_index / IDENTIFIERS * IDENTIFIERS + usize::from(other);
            }
            self.transmit(new_index, request);
        } else {
            self.transmit(index, request);
        }
    }

    fn finish(&mut self, index: usize, record: &Record) {
        self.release(index);
        self.outstanding -= 1;
        self.generator.finish(record);
    }

    pub fn handle_response(
        &mut self,
        port: usize,
        datagram: &[u8],
        now: Now,
        observer: &mut impl Observer,
    ) {
        let packet = Packet::parse(datagram).ok();
        let Some(packet) = packet.filter(|packet| packet.code() == code::ACCOUNTING_RESPONSE)
        else {
            self.counts.bad_responses += 1;
            return;
        };
        let index = port * IDENTIFIERS + usize::from(packet.identifier());
        let slot = &self.slots[index];
        let answers = |request: &[u8; 16]| self.options.secret.has_signed(packet.bytes(), request);
        match (answers(&slot.authenticator), slot.request) {
            (true, Some(request)) => {
                let latency = now.uptime.saturating_sub(request.intended);
                self.latency_micros.saturating_record(latency.as_micros() as u64);
                self.counts.answered += 1;
                self.answered_after_duration +=
                    u64::from(self.options.duration.is_some_and(|end| end < now.uptime));
                self.last_answer = Some(now.uptime);
                self.finish(index, &request.record);
                observer.answered(&request.record, latency);
            }
            (true, None) => self.counts.late_responses += 1,
            (false, _) if slot.timed_out.iter().any(answers) => self.counts.late_responses += 1,
            (false, _) => self.counts.bad_responses += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::radius::{PacketWriter, Secret, attr, integer};

    fn options() -> Options {
        Options::new(([127, 0, 0, 1], 0).into(), Secret::new("secret"))
    }

    fn at(ms: u64) -> Now {
        Now { uptime: Duration::from_millis(ms), wall_ms: 1_700_000_000_000 + ms }
    }

    fn poll(client: &mut Client, ms: u64) -> Vec<(usize, Vec<u8>)> {
        client.poll(at(ms), &mut ());
        let Outbox { bytes, packets } = &client.outbox;
        packets.iter().map(|(port, range)| (*port, bytes[range.clone()].to_vec())).collect()
    }

    fn answer(client: &mut Client, (port, request): &(usize, Vec<u8>), secret: &str, ms: u64) {
        let (request, mut response) = (Packet::parse(request).unwrap(), Vec::new());
        PacketWriter::new(&mut response, code::ACCOUNTING_RESPONSE, request.identifier());
        Secret::new(secret).sign(&mut response, &request.authenticator());
        client.handle_response(*port, &response, at(ms), &mut ());
    }

    #[test]
    fn a_retry_is_the_same_packet_and_a_dead_server_ends_the_run() {
        let options = Options { window: 3, retries: 1, ..options() };
        let mut client = Client::new(&options, 1);
        let first = poll(&mut client, 0);
        assert_eq!((first.len(), client.deadline()), (3, Some(options.timeout)));
        assert!(poll(&mut client, 1999).is_empty());
        assert_eq!(poll(&mut client, 2000), first);
        assert!(poll(&mut client, 4000).is_empty());
        assert_eq!((client.is_done(), client.ending()), (true, Ending::GaveUp));
        assert_eq!((client.counts.unanswered, client.counts.retransmissions), (3, 3));
    }

    #[test]
    fn an_updated_delay_brings_a_new_identifier_and_makes_the_old_response_late() {
        let options = Options { window: 64, updates_delay: true, ..options() };
        let mut client = Client::new(&options, 2);
        let (first, second) = (poll(&mut client, 0), poll(&mut client, 2000));
        assert_eq!(second.len(), 64);
        for (old, new) in first.iter().zip(&second) {
            let [old, new] = [old, new].map(|sent| Packet::parse(&sent.1).unwrap());
            assert_ne!(old.identifier(), new.identifier());
            let changed: Vec<_> = (old.attributes().zip(new.attributes()))
                .filter_map(|(old, new)| (old != new).then_some((new.0, integer(new.1))))
                .collect();
            assert_eq!(changed, [(attr::ACCT_DELAY_TIME, Some(2))]);
        }
        answer(&mut client, &first[0], "secret", 2001);
        answer(&mut client, &second[0], "wrong", 2001);
        answer(&mut client, &second[0], "secret", 2001);
        let Counts { answered, late_responses, bad_responses, .. } = client.counts;
        assert_eq!((answered, late_responses, bad_responses), (1, 1, 1));
    }

    #[test]
    fn at_a_fixed_rate_the_wait_for_the_window_counts_as_latency() {
        let options = Options { window: 1, rate: Some(10.0), ..options() };
        let mut client = Client::new(&options, 1);
        let first = poll(&mut client, 0);
        answer(&mut client, &first[0], "secret", 0);
        assert_eq!(client.deadline(), Some(Duration::from_millis(100)));
        let second = poll(&mut client, 100);
        assert!(poll(&mut client, 900).is_empty());
        answer(&mut client, &second[0], "secret", 1000);
        client.latency_micros.reset();
        let third = poll(&mut client, 1000);
        answer(&mut client, &third[0], "secret", 1000);
        assert!(client.latency_micros.equivalent(client.latency_micros.max(), 800_000));
    }

    #[test]
    fn a_straggler_does_not_stretch_the_period_of_the_rate() {
        let duration = Some(Duration::from_secs(1));
        let options = Options { rate: Some(10.0), duration, ..options() };
        let mut client = Client::new(&options, 8);
        let requests = poll(&mut client, 950);
        for request in &requests[1..] {
            answer(&mut client, request, "secret", 960);
        }
        answer(&mut client, &requests[0], "secret", 3000);
        assert_eq!((client.counts.answered, client.rate(at(3000).uptime)), (10, 9.0));
    }

    #[test]
    fn a_duration_ends_the_sending_and_an_interruption_the_waiting() {
        let duration = Some(Duration::from_secs(1));
        let options = Options { rate: Some(10.0), duration, ..options() };
        let mut client = Client::new(&options, 8);
        assert_eq!((poll(&mut client, 1050).len(), poll(&mut client, 1200).len()), (10, 0));
        client.interrupt(at(1200));
        assert!(!client.is_done());
        poll(&mut client, 2200);
        assert_eq!((client.is_done(), client.counts.unanswered), (true, 10));
    }
}
