//! One client's connection: requests in, responses out, and a bound on every wait.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use super::caller::Caller;
use super::{Ending, Switchboard};
use crate::config::radius::Transport;
use crate::config::{Client, Config, Radius, ReplyMode};
use crate::datagram::BATCH;
use crate::gateway::intake::{Discarded, Intake, Path, Reply};
use crate::gateway::replies::DELIVERED_WAIT;
use crate::radius::packet::{HEADER_BYTES, Malformed, PACKET_BYTES_MAX};
use crate::radius::verify::Discard;
use crate::radius::{code, stream};
use crate::time::Turn;

const READ_BYTES: usize = 4 * PACKET_BYTES_MAX;
/// As many as there are Identifiers, so a client that keeps to RFC 6613 §2.6.5 is not held up.
const OWED_MAX: usize = 256;
/// With this much that the client has not taken, no more of its requests are read.
const UNSENT_BYTES_MAX: usize = 16 << 10;

/// All times are uptimes.
pub struct Connection<'a> {
    board: &'a Switchboard,
    path: Path,
    caller: Caller,
    config: Arc<Config>,
    /// In `config`.
    client: usize,
    received: Vec<u8>,
    /// Verified, and waiting for the engine to have room.
    batch: Option<Intake>,
    /// The header of each response that is yet to be earned, and when its request was read.
    owed: HashMap<[u8; HEADER_BYTES], Duration>,
    unsent: Vec<u8>,
    /// Since when bytes have waited to go out, here or inside TLS, and none has gone.
    blocked_since: Option<Duration>,
    /// Since when the rest of a packet has been awaited.
    partial_since: Option<Duration>,
    active_at: Duration,
    /// The time that is booked for the next request under the client's `rate_limit`.
    slot: Option<Duration>,
    /// Once set, nothing more is read, and the connection lasts until nothing is owed or unsent.
    ending: Option<Ending>,
}

/// It holds the Identifier and the authenticator, which tell a response from any other.
fn header(reply: &Reply) -> [u8; HEADER_BYTES] {
    reply.response.first_chunk().copied().unwrap_or_default()
}

/// Returns how many bytes were taken, or `None` when all have left. Safe to cancel.
async fn write(writer: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<Option<usize>> {
    if bytes.is_empty() {
        return writer.flush().await.map(|()| None);
    }
    match writer.write(bytes).await? {
        0 => Err(ErrorKind::WriteZero.into()),
        count => Ok(Some(count)),
    }
}

impl<'a> Connection<'a> {
    pub fn new(board: &'a Switchboard, path: Path, caller: Caller) -> Result<Self, Ending> {
        let config = board.config();
        Ok(Self {
            board,
            path,
            client: caller.identify(&config.radius)?,
            caller,
            config,
            received: Vec::with_capacity(READ_BYTES),
            batch: None,
            owed: HashMap::default(),
            unsent: Vec::new(),
            blocked_since: None,
            partial_since: None,
            active_at: board.clock.now().uptime,
            slot: None,
            ending: None,
        })
    }

    pub fn client(&self) -> &Client {
        &self.config.radius.clients[self.client]
    }

    /// The connection goes on under a new configuration, if that has a client for it.
    fn follow(&mut self, config: Arc<Config>) {
        match self.caller.identify(&config.radius) {
            Ok(client) => (self.client, self.config) = (client, config),
            Err(refusal) => self.end(refusal),
        }
    }

    pub async fn run(
        &mut self,
        stream: impl AsyncRead + AsyncWrite,
        replies: &mut mpsc::UnboundedReceiver<Vec<Reply>>,
        intakes: &mpsc::Sender<Intake>,
    ) -> Ending {
        let clock = self.board.clock;
        let (mut reader, mut writer) = tokio::io::split(stream);
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        let mut expects_replies = true;
        let mut configs = self.board.configs.clone();
        configs.mark_changed();
        loop {
            let mut turn = Turn::new(clock.now());
            let wants_bytes = self.take_packets(&mut turn);
            if let Some(ending) = self.poll_ending(wants_bytes, &mut turn) {
                return ending;
            }
            let deadline = turn.wake_at.map(|at| clock.instant(at).into());
            // Waking early is harmless, and cheaper than moving the timer at every turn.
            if let Some(deadline) =
                deadline.filter(|&deadline| timer.is_elapsed() || deadline < timer.deadline())
            {
                timer.as_mut().reset(deadline);
            }
            let may_read = wants_bytes && self.ending.is_none();
            tokio::select! {
                            biased;
                            batch = replies.recv(), if expects_replies => match batch {
                                Some(batch) => self.handle_replies(&batch),
                                None => {
                                    expects_replies = false;
                                    self.give_up(Ending::Stopping);
                                }
                            },
                            Ok(()) = configs.changed(), if self.batch.is_none() => {
            let config = configs.borrow_and_update().clone();
            self.follow(config);
            }
                            written = write(&mut writer, &self.unsent), if self.blocked_since.is_some() => {
                                match written {
                                    Ok(count) => self.handle_written(count),
                                    Err(error) => return self.ending.take().unwrap_or(Ending::Broken(error)),
                                }
                            }
                            permit = intakes.reserve(), if self.batch.is_some() => {
                                match permit.ok().zip(self.batch.take()) {
                                    Some((permit, batch)) => permit.send(batch),
                                    None => self.end(Ending::Stopping),
                                }
                            }
                            read = reader.read_buf(&mut self.received), if may_read => match read {
                                Ok(1..) => {}
                                // Many clients close without TLS's close_notify. A cut packet shows anyway.
                                Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
                                    return Ending::Broken(error);
                                }
                                _ if self.received.is_empty() => self.end(Ending::ByClient),
                                _ => self.end_at_bad_framing(Malformed::Truncated),
                            },
                            () = &mut timer, if deadline.is_some() => {}
                        }
        }
    }

    fn has_room(&self) -> bool {
        self.ending.is_none() && self.owed.len() < OWED_MAX && self.unsent.len() < UNSENT_BYTES_MAX
    }

    /// Makes the next batch of what has been read. Returns whether only more bytes are lacking.
    fn take_packets(&mut self, turn: &mut Turn) -> bool {
        if self.batch.is_some() {
            return false;
        }
        let received = std::mem::take(&mut self.received);
        let (mut taken, mut is_short) = (0, false);
        for _ in 0..BATCH {
            if !self.has_room() {
                break;
            }
            match stream::first_packet(&received[taken..]) {
                Ok(Some(packet)) => {
                    // The client would not resend a discarded request, so it is made to wait.
                    if packet[0] == code::ACCOUNTING_REQUEST && !self.take_slot(turn) {
                        break;
                    }
                    self.take_packet(packet, turn.now.uptime);
                    taken += packet.len();
                }
                Ok(None) => {
                    is_short = true;
                    break;
                }
                Err(fault) => self.end_at_bad_framing(fault),
            }
        }
        self.received = received;
        self.received.drain(..taken);
        is_short && self.batch.is_none()
    }

    /// Whether the next request's time has come. If not, the turn wakes when it does.
    fn take_slot(&mut self, turn: &mut Turn) -> bool {
        let slot =
            self.slot.take().unwrap_or_else(|| self.board.reserve_slot(self.client(), turn.now));
        let is_due = turn.is_due(slot);
        if !is_due {
            (self.slot, self.active_at) = (Some(slot), slot);
        }
        is_due
    }

    fn take_packet(&mut self, packet: &[u8], now: Duration) {
        let client = &self.config.radius.clients[self.client];
        let batch = self.batch.get_or_insert_with(|| Intake::new(self.config.clone(), 0));
        match batch.add_from(&self.config.radius, self.client, self.path, packet) {
            Ok(reply) => {
                self.owed.entry(header(reply)).or_insert(now);
                self.active_at = now;
            }
            Err(cause) if stream::ends_connection(cause) => self.end(Ending::BadPacket(cause)),
            Err(_) if client.transports.contains(&Transport::Tls) => {
                let secret = &client.credentials.secret;
                if let Err(cause) = stream::decline(packet, secret, &mut self.unsent) {
                    self.end(Ending::BadPacket(cause));
                }
            }
            Err(_) => {}
        }
    }

    fn handle_replies(&mut self, batch: &[Reply]) {
        for reply in batch {
            self.owed.remove(&header(reply));
            self.unsent.extend_from_slice(&reply.response);
        }
    }

    fn handle_written(&mut self, count: Option<usize>) {
        let now = self.board.clock.now().uptime;
        self.unsent.drain(..count.unwrap_or(0));
        self.blocked_since = count.map(|_| now);
        self.active_at = self.active_at.max(now);
    }

    /// Looks at the deadlines. Returns the ending when there is nothing left to wait for.
    fn poll_ending(&mut self, wants_bytes: bool, turn: &mut Turn) -> Option<Ending> {
        let (Radius { connections, reply_wait, .. }, now) = (&self.config.radius, turn.now.uptime);
        let (patience, idle_timeout, reply_wait) =
            (connections.patience(), connections.idle_timeout, *reply_wait);
        if !self.unsent.is_empty() {
            self.blocked_since.get_or_insert(now);
        }
        if self.blocked_since.is_some_and(|since| turn.is_due(since + patience)) {
            return Some(Ending::NotReading);
        }
        let is_partial = wants_bytes && self.ending.is_none() && !self.received.is_empty();
        self.partial_since = is_partial.then(|| self.partial_since.unwrap_or(now));
        if self.partial_since.is_some_and(|since| turn.is_due(since + patience)) {
            self.end(Ending::SlowPacket);
        }
        let wait = match self.client().reply {
            ReplyMode::Auto => reply_wait,
            ReplyMode::Delivered => DELIVERED_WAIT,
            ReplyMode::Stored => Duration::ZERO,
        };
        // RFC 6613 §2.6.1: only the end of the connection lets the client send a request again.
        if self.owed.values().min().is_some_and(|&since| turn.is_due(since + wait + patience)) {
            self.give_up(Ending::Unanswered);
        }
        let is_settled = self.owed.is_empty() && self.blocked_since.is_none();
        let idle_at = self.active_at + idle_timeout;
        if is_settled && !is_partial && turn.is_due(idle_at) {
            self.end(Ending::Idle);
        }
        self.ending.take_if(|_| is_settled && self.batch.is_none())
    }

    /// The first cause is the one that counts.
    fn end(&mut self, ending: Ending) {
        self.ending.get_or_insert(ending);
    }

    /// Ends with what has been earned so far.
    fn give_up(&mut self, ending: Ending) {
        self.end(ending);
        self.owed.clear();
        self.batch = None;
    }

    fn end_at_bad_framing(&mut self, fault: Malformed) {
        let cause = Discard::Malformed(fault);
        let discarded = Discarded { source: self.path.nas, client: Some(self.client), cause };
        self.batch
            .get_or_insert_with(|| Intake::new(self.config.clone(), 0))
            .discarded
            .push(discarded);
        self.end(Ending::BadPacket(cause));
    }
}
