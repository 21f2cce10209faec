//! The TCP connection to one Diameter peer.

use std::io;
use std::sync::Arc;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::daemon::Event;
use crate::config::endpoint::Endpoint;
use crate::diameter::peer::{LinkCommand, LinkEvent};

const READ_BYTES: usize = 64 << 10;

pub struct Link {
    reporter: Reporter,
    connection: Option<(JoinHandle<()>, mpsc::Sender<Vec<u8>>)>,
}

#[derive(Clone)]
struct Reporter {
    peer: usize,
    /// Tells this connection's events from those that an earlier one left in the channel.
    generation: u64,
    events: mpsc::Sender<Event>,
}

impl Reporter {
    async fn report(&self, event: LinkEvent) {
        let _ = self
            .events
            .send(Event::Link { peer: self.peer, generation: self.generation, event })
            .await;
    }
}

impl Link {
    pub fn new(peer: usize, events: mpsc::Sender<Event>) -> Self {
        Self { reporter: Reporter { peer, generation: 0, events }, connection: None }
    }

    pub fn is_current(&self, generation: u64) -> bool {
        generation == self.reporter.generation
    }

    /// `endpoint` is where `LinkCommand::Connect` leads.
    pub fn obey(&mut self, command: LinkCommand, endpoint: Option<Arc<Endpoint>>) {
        match command {
            LinkCommand::Connect => {
                self.obey(LinkCommand::Close, None);
                let Some(address) = endpoint else { return };
                let (writes, to_write) = mpsc::channel(1);
                let reporter = self.reporter.clone();
                let task = tokio::spawn(async move {
                    let cause = match serve(&address, to_write, &reporter).await {
                        Ok(()) => format!("{address} closed the connection"),
                        Err(error) => format!("{address}: {error}"),
                    };
                    reporter.report(LinkEvent::Failed(cause)).await;
                });
                self.connection = Some((task, writes));
            }
            // This fails only if the connection has, which is being reported.
            LinkCommand::Write(bytes) => {
                _ = self.connection.as_ref().map(|(_, writes)| writes.try_send(bytes))
            }
            LinkCommand::Close => {
                self.reporter.generation += 1;
                if let Some((task, _)) = self.connection.take() {
                    task.abort();
                }
            }
        }
    }
}

async fn serve(
    address: &Endpoint,
    mut to_write: mpsc::Receiver<Vec<u8>>,
    reporter: &Reporter,
) -> io::Result<()> {
    let mut stream = TcpStream::connect(address.to_string()).await?;
    stream.set_nodelay(true)?;
    reporter.report(LinkEvent::Connected(stream.local_addr()?.ip().into())).await;
    let (mut reader, mut writer) = stream.split();
    // A failed write ends nothing: answers may be left to read, and then reading fails too.
    let write = async {
        while let Some(bytes) = to_write.recv().await
            && writer.write_all(&bytes).await.is_ok()
        {
            reporter.report(LinkEvent::Written(bytes)).await;
        }
        std::future::pending().await
    };
    let read = async {
        let mut buffer = BytesMut::new();
        loop {
            if buffer.capacity() < READ_BYTES / 4 {
                buffer.reserve(READ_BYTES);
            }
            if reader.read_buf(&mut buffer).await? == 0 {
                return Ok(());
            }
            reporter.report(LinkEvent::Received(buffer.split().freeze())).await;
        }
    };
    tokio::select! {
        biased;
        never = write => never,
        outcome = read => outcome,
    }
}
