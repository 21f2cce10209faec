//! Accepting connections, finding out whose they are, and closing them without loss.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tracing::warn;

use super::caller::Caller;
use super::connection::Connection;
use super::switchboard::Line;
use super::{Ending, Switchboard};
use crate::config::radius::Transport;
use crate::gateway::intake::Intake;
use crate::time::Throttle;

const BACKLOG: i32 = 1024;
/// The connection that could not be accepted stays in the queue, so trying again at once spins.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const LINGER: Duration = Duration::from_secs(1);
/// Finds a client that has vanished within 90 s, and keeps a NAT's entry alive.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(3);

/// `siblings` are all the addresses listened on over this transport.
pub fn bind(address: SocketAddr, siblings: &[SocketAddr]) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    // The last run's connections may still be in TIME-WAIT.
    socket.set_reuse_address(true)?;
    if address.is_ipv6() && address.ip().is_unspecified() {
        socket.set_only_v6(
            siblings.iter().any(|other| other.is_ipv4() && other.port() == address.port()),
        )?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

pub struct Listener {
    pub socket: std::net::TcpListener,
    /// With its real port.
    pub address: SocketAddr,
    pub transport: Transport,
}

impl Listener {
    /// Returns the task that accepts connections.
    pub fn start(
        self,
        board: Arc<Switchboard>,
        intakes: mpsc::Sender<Intake>,
    ) -> io::Result<impl Future<Output = ()>> {
        let Self { socket, address, transport } = self;
        let socket = TcpListener::from_std(socket)?;

        let mut complaints = Throttle::default();
        Ok(async move {
            loop {
                match socket.accept().await {
                    Ok((stream, nas)) => {
                        let nas = SocketAddr::new(nas.ip().to_canonical(), nas.port());
                        match board.admit(nas, transport) {
                            Ok(line) => {
                                tokio::spawn(serve(stream, line, transport, intakes.clone()));
                            }
                            Err(refusal) => board.note_ending(nas, None, &refusal),
                        }
                    }
                    Err(cause) if cause.kind() == ErrorKind::ConnectionAborted => {}
                    Err(cause) => {
                        board.note_accept_failure();
                        if let Some(suppressed) = complaints.pass(board.clock.now()) {
                            warn!(%address, suppressed, "cannot accept a connection: {cause}");
                        }
                        tokio::time::sleep(ACCEPT_PAUSE).await;
                    }
                }
            }
        })
    }
}

async fn serve(
    mut stream: TcpStream,
    mut line: Line,
    transport: Transport,
    intakes: mpsc::Sender<Intake>,
) {
    // These fail only on a connection that is already broken, which the first read will tell.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE);
    let (config, address) = (line.board.config(), line.path.nas.ip());
    let patience = config.radius.connections.patience();
    let acceptor =
        config.radius.tls.clone().filter(|_| transport == Transport::Tls).map(TlsAcceptor::from);
    drop(config);
    if let Some(acceptor) = acceptor {
        match timeout(patience, acceptor.accept(&mut stream)).await {
            Ok(Ok(secured)) => {
                let certificate =
                    secured.get_ref().1.peer_certificates().and_then(<[_]>::first).cloned();
                converse(secured, &mut line, Caller { transport, address, certificate }, &intakes)
                    .await
            }
            Ok(Err(cause)) => {
                line.board.note_ending(line.path.nas, None, &Ending::Handshake(cause))
            }
            Err(_) => line.board.note_ending(line.path.nas, None, &Ending::SlowHandshake),
        }
    } else {
        converse(
            &mut stream,
            &mut line,
            Caller { transport, address, certificate: None },
            &intakes,
        )
        .await;
    }
    // Closing with bytes unread sends a reset, which can destroy responses or an alert on the way.
    let _ = stream.shutdown().await;
    let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    line: &mut Line,
    caller: Caller,
    intakes: &mpsc::Sender<Intake>,
) {
    let board = line.board.clone();
    let mut connection = match Connection::new(&board, line.path, caller) {
        Ok(connection) => connection,
        Err(refusal) => return board.note_ending(line.path.nas, None, &refusal),
    };
    let ending = connection.run(&mut stream, &mut line.replies, intakes).await;
    line.replies.close();
    board.note_ending(line.path.nas, Some(&connection.client().name), &ending);
    let _ = timeout(LINGER, stream.shutdown()).await;
}
