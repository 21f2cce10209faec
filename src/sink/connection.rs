//! One connection: a large read, every message in it, one write.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};

use super::server::{Fault, Handled, Link};
use super::{Event, Observer, Shared};
use crate::diameter::Message;
use crate::diameter::framer::Framer;

const READ_BYTES: usize = 128 << 10;
/// With this much waiting to be sent, some 50,000 answers, the sink stops reading.
const UNSENT_BYTES_MAX: usize = 8 << 20;
const CER_WAIT: Duration = Duration::from_secs(10);
/// How long a peer gets to take the last answers and close its end.
pub const CLOSE_WAIT: Duration = Duration::from_secs(1);

/// The answers that have not been written.
#[derive(Default)]
struct Outbox {
    ready: Vec<u8>,
    /// The delayed ACAs of each read, with the time when they are due.
    held: VecDeque<(Instant, Vec<u8>)>,
    held_bytes: usize,
}

impl Outbox {
    fn unsent_bytes(&self) -> usize {
        self.ready.len() + self.held_bytes
    }

    fn hold(&mut self, due: Instant, answers: Vec<u8>) {
        self.held_bytes += answers.len();
        self.held.push_back((due, answers));
    }

    fn release(&mut self, now: Instant) {
        let due = self.held.partition_point(|(due, _)| *due <= now);
        for (_, answers) in self.held.drain(..due) {
            self.held_bytes -= answers.len();
            self.ready.extend(answers);
        }
    }
}

struct Connection<O> {
    shared: Arc<Shared<O>>,
    peer: SocketAddr,
    link: Link,
    framer: Framer,
    outbox: Outbox,
}

pub async fn serve<O: Observer>(shared: Arc<Shared<O>>, stream: TcpStream, peer: SocketAddr) {
    let Ok(local) = stream.local_addr() else { return };
    let (link, framer, outbox) = (Link::new(local.ip()), Framer::default(), Outbox::default());
    let mut connection = Connection { shared, peer, link, framer, outbox };
    let fault = match connection.run(stream).await {
        // Some peers, python-diameter among them, close with a reset once they have their DPA.
        Err(Fault::Io(_)) if connection.link.is_leaving => None,
        outcome => outcome.err(),
    };
    connection.shared.lock().observer.event(peer, Event::Closed(fault));
}

impl<O: Observer> Connection<O> {
    async fn run(&mut self, mut stream: TcpStream) -> Result<(), Fault> {
        stream.set_nodelay(true)?;
        let (mut reader, mut writer) = stream.split();
        let mut buffer = vec![0; READ_BYTES];
        let mut finished = self.shared.finished.subscribe();
        let mut finished = std::pin::pin!(async { drop(finished.wait_for(|is| *is).await) });
        let cer_deadline = Instant::now() + CER_WAIT;
        let (mut is_reading, mut outcome) = (true, Ok(()));

        while is_reading || self.outbox.unsent_bytes() > 0 {
            let deadline = match self.outbox.held.front() {
                Some((due, _)) => Some(*due),
                None => (!self.link.is_open()).then_some(cer_deadline),
            };
            let has_room = self.outbox.unsent_bytes() < UNSENT_BYTES_MAX;
            tokio::select! {
                biased;
                written = writer.write(&self.outbox.ready), if !self.outbox.ready.is_empty() => {
                    self.outbox.ready.drain(..written?);
                }
                () = async { sleep_until(deadline.unwrap_or(cer_deadline)).await },
                    if deadline.is_some() =>
                {
                    if !self.link.is_open() {
                        return Err(Fault::Silent);
                    }
                    self.outbox.release(Instant::now());
                }
                read = reader.read(&mut buffer), if is_reading && has_room => {
                    let read = read?;
                    outcome = self.handle(&buffer[..read]);
                    is_reading = read > 0 && outcome.is_ok() && !*self.shared.finished.borrow();
                }
                () = &mut finished, if is_reading => is_reading = false,
            }
        }

        // Closing with input unread would reset the connection and could destroy the last answers.
        let _ = writer.shutdown().await;
        let drain = async { while let Ok(1..) = reader.read(&mut buffer).await {} };
        let _ = timeout(CLOSE_WAIT, drain).await;
        outcome
    }

    fn handle(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.framer.push(bytes);
        let delay = self.shared.delay;
        let state = &mut *self.shared.lock();
        let ready = &mut self.outbox.ready;
        let (ready_before, mut delayed) = (ready.len(), Vec::new());

        let mut handle_all = || {
            while !state.is_finished()
                && let Some(bytes) = self.framer.next_message()?
                && let Some(message) = Message::parse(&bytes)
            {
                let answer_at = ready.len();
                match state.server.handle(&mut self.link, message, ready)? {
                    Handled::Acr(acr) => {
                        state.observer.acr(&acr);
                        if !delay.is_zero() {
                            delayed.extend(ready.drain(answer_at..));
                        }
                    }
                    Handled::Opened(host) => state.observer.event(self.peer, Event::Opened(host)),
                    Handled::Other => {}
                }
            }
            Ok(())
        };
        let outcome = handle_all();

        if let Err(error) = state.observer.flush() {
            // A record that could not be shown is not acknowledged.
            self.outbox.ready.truncate(ready_before);
            state.failure.get_or_insert(error);
        } else if !delayed.is_empty() {
            self.outbox.hold(Instant::now() + delay, delayed);
        }
        if state.is_finished() {
            self.shared.finished.send_replace(true);
        }
        outcome
    }
}
