//! Accepting connections, finding out whose they are, and closing them without loss.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tracing::warn;

use super::connection::Connection;
use super::switchboard::Line;
use super::{Ending, Switchboard};
use crate::config::radius::Transport;
use crate::gateway::intake::Intake;
use crate::time::Throttle;
use crate::tls;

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
    pub tls: Option<Arc<ServerConfig>>,
}

impl Listener {
    /// Returns the task that accepts connections.
    pub fn start(
        self,
        board: Arc<Switchboard>,
        intakes: mpsc::Sender<Intake>,
    ) -> io::Result<impl Future<Output = ()>> {
        let Self { socket, address, tls } = self;
        let socket = TcpListener::from_std(socket)?;
        let transport = if tls.is_some() { Transport::Tls } else { Transport::Tcp };
        let mut complaints = Throttle::default();
        Ok(async move {
            loop {
                match socket.accept().await {
                    Ok((stream, nas)) => {
                        let nas = SocketAddr::new(nas.ip().to_canonical(), nas.port());
                        match board.admit(nas, transport) {
                            Ok(line) => {
                                tokio::spawn(serve(stream, line, tls.clone(), intakes.clone()));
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
    tls: Option<Arc<ServerConfig>>,
    intakes: mpsc::Sender<Intake>,
) {
    // These fail only on a connection that is already broken, which the first read will tell.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE);
    let (board, nas) = (line.board.clone(), line.path.nas);
    if let Some(tls) = tls {
        match authenticate(&mut stream, tls, &line).await {
            Ok((secured, client)) => converse(secured, &mut line, client, &intakes).await,
            Err(refusal) => board.note_ending(nas, None, &refusal),
        }
    } else if let Some(&client) = board.config.radius.clients_at(Transport::Tcp, nas.ip()).first() {
        converse(&mut stream, &mut line, client, &intakes).await;
    }
    // Closing with bytes unread sends a reset, which can destroy responses or an alert on the way.
    let _ = stream.shutdown().await;
    let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

/// Shakes hands, and finds the client that the address and the certificate stand for.
async fn authenticate<'a>(
    stream: &'a mut TcpStream,
    tls: Arc<ServerConfig>,
    line: &Line,
) -> Result<(TlsStream<&'a mut TcpStream>, usize), Ending> {
    let radius = &line.board.config.radius;
    let secured = timeout(radius.connections.patience(), TlsAcceptor::from(tls).accept(stream))
        .await
        .map_err(|_| Ending::SlowHandshake)?
        .map_err(Ending::Handshake)?;
    let certificate = (secured.get_ref().1.peer_certificates().and_then(<[_]>::first))
        .ok_or(Ending::WrongName(rustls::Error::NoCertificatesPresented))?;
    // An entry that names the certificate goes before one that takes any.
    let mut otherwise = Err(Ending::UnknownClient(Transport::Tls));
    for &client in radius.clients_at(Transport::Tls, line.path.nas.ip()) {
        let name = radius.clients[client].certificate_name.as_ref();
        match name.map(|name| tls::check_name(certificate, name)) {
            Some(Ok(())) => return Ok((secured, client)),
            Some(Err(mismatch)) => otherwise = otherwise.or(Err(Ending::WrongName(mismatch))),
            None => otherwise = Ok(client),
        }
    }
    Ok((secured, otherwise?))
}

async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    line: &mut Line,
    client: usize,
    intakes: &mpsc::Sender<Intake>,
) {
    let board = line.board.clone();
    let connection = Connection::new(&board, line.path, client);
    let ending = connection.run(&mut stream, &mut line.replies, intakes).await;
    line.replies.close();
    board.note_ending(line.path.nas, Some(client), &ending);
    let _ = timeout(LINGER, stream.shutdown()).await;
}
