//! A Diameter server that remembers all it gets, and answers as the test tells it to.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufReader, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use socket2::{Domain, Socket, Type};

use super::{Avp, Message, avp, command, diameter, flag, wait_for};

pub enum Reaction {
    /// What a healthy server does.
    Serve,
    Send(Message),
    Ignore,
    Close,
}

type Script = Box<dyn FnMut(&Message) -> Reaction + Send>;

#[derive(Default)]
struct State {
    script: Option<Script>,
    messages: Vec<Message>,
    /// The ACRs that are no resends, by index into `messages`.
    records: Vec<usize>,
    digests: HashSet<u64>,
    unmarked_resends: usize,
    connection: Option<TcpStream>,
    listener: Option<Arc<Socket>>,
}

pub struct Server {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    /// Keeps the port while nobody listens on it.
    _reservation: Socket,
}

fn bind(address: SocketAddr) -> Socket {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&address.into()).unwrap();
    socket
}

/// What a CEA needs besides its applications.
pub fn capabilities(cer: &Message, result_code: u32, more: &[Avp]) -> Message {
    let own = [
        Avp::new(avp::HOST_IP_ADDRESS, &[0, 1, 127, 0, 0, 1]),
        Avp::new(avp::VENDOR_ID, 0),
        Avp { is_mandatory: false, ..Avp::new(avp::PRODUCT_NAME, "test") },
    ];
    cer.answer(result_code, &[&own, more].concat())
}

impl Server {
    /// It refuses connections until `start`.
    pub fn down() -> Self {
        Self::down_at(Ipv4Addr::LOCALHOST.into())
    }

    pub fn down_at(ip: IpAddr) -> Self {
        let socket = bind((ip, 0).into());
        let address = socket.local_addr().unwrap().as_socket().unwrap();
        Self { address, state: Arc::default(), _reservation: socket }
    }

    pub fn up() -> Self {
        let server = Self::down();
        server.start();
        server
    }

    pub fn start(&self) {
        let listener = Arc::new(bind(self.address));
        listener.listen(16).unwrap();
        self.state().listener = Some(listener.clone());
        let state = self.state.clone();
        // One connection at a time, so that what a killed gateway left unread keeps its order.
        thread::spawn(move || {
            while let Ok((socket, _)) = listener.accept() {
                let stream = TcpStream::from(socket);
                let _ = serve(&stream, &state);
                let _ = stream.shutdown(Shutdown::Both);
            }
        });
    }

    /// Breaks the connection without a word, and refuses new ones.
    pub fn stop(&self) {
        let Ok(mut state) = self.state.lock() else { return };
        if let Some(listener) = state.listener.take() {
            let _ = listener.shutdown(Shutdown::Both);
        }
        if let Some(connection) = state.connection.take() {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("the server could not read a message")
    }

    /// From now on, `script` decides about every request.
    pub fn on_request(&self, script: impl FnMut(&Message) -> Reaction + Send + 'static) {
        self.state().script = Some(Box::new(script));
    }

    /// From now on, `script` decides about ACRs, and other requests are served.
    pub fn on_acr(&self, mut script: impl FnMut(&Message) -> Reaction + Send + 'static) {
        self.on_request(move |request| match request.command {
            command::ACCOUNTING => script(request),
            _ => Reaction::Serve,
        });
    }

    pub fn heal(&self) {
        self.state().script = None;
    }

    pub fn send(&self, message: &Message) {
        self.send_bytes(&message.write());
    }

    pub fn send_bytes(&self, bytes: &[u8]) {
        self.state().connection.as_ref().unwrap().write_all(bytes).unwrap();
    }

    /// Sends a request, and returns the gateway's answer.
    #[track_caller]
    pub fn ask(&self, request: &Message) -> Message {
        self.send(request);
        let is_answer = |message: &Message| {
            !message.has(flag::REQUEST)
                && (message.command, message.hop_by_hop, message.end_to_end)
                    == (request.command, request.hop_by_hop, request.end_to_end)
        };
        wait_for("an answer", || self.state().messages.iter().find(|m| is_answer(m)).cloned())
    }

    pub fn messages(&self) -> Vec<Message> {
        self.state().messages.clone()
    }

    pub fn requests(&self, command: u32) -> Vec<Message> {
        self.state().messages.iter().filter(|m| m.is_request(command)).cloned().collect()
    }

    /// All requests of this command, once there are at least `count`.
    #[track_caller]
    pub fn await_requests(&self, command: u32, count: usize) -> Vec<Message> {
        wait_for(&format!("{count} requests of command {command}"), || {
            Some(self.requests(command)).filter(|requests| requests.len() >= count)
        })
    }

    /// The ACRs in the order of arrival, without resends.
    pub fn records(&self) -> Vec<Message> {
        let state = self.state();
        state.records.iter().map(|&at| state.messages[at].clone()).collect()
    }

    #[track_caller]
    pub fn await_record(&self, index: usize) -> Message {
        wait_for(&format!("record {index} at the server"), || {
            let state = self.state();
            state.records.get(index).map(|&at| state.messages[at].clone())
        })
    }

    /// No two records share an identity, each session's come in order, and resends are marked.
    #[track_caller]
    pub fn assert_identities_are_sound(&self) {
        let records = self.records();
        let (mut latest, mut end_to_ends) = (HashMap::new(), HashSet::new());
        for acr in &records {
            let (session, number) = acr.identity();
            let before = latest.insert(session, number);
            assert!(before < Some(number), "{session} has record {number} after {before:?}");
            assert!(end_to_ends.insert(acr.end_to_end), "an End-to-End identifier is reused");
        }
        let unmarked_resends = self.state().unmarked_resends;
        assert_eq!(unmarked_resends, 0, "resends without the T flag");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The same for an ACR and its resends, in which only Acct-Delay-Time may differ.
fn digest(acr: &Message) -> u64 {
    let mut hasher = DefaultHasher::new();
    acr.end_to_end.hash(&mut hasher);
    for avp in acr.avps.iter().filter(|avp| avp.code != avp::ACCT_DELAY_TIME) {
        avp.hash(&mut hasher);
    }
    hasher.finish()
}

fn serve(mut stream: &TcpStream, state: &Mutex<State>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    {
        let mut state = state.lock().unwrap();
        if state.listener.is_none() {
            return Ok(());
        }
        state.connection = Some(stream.try_clone()?);
    }
    let mut reader = BufReader::new(stream);
    loop {
        let mut bytes = vec![0; 4];
        reader.read_exact(&mut bytes)?;
        bytes.resize(diameter::length(&bytes), 0);
        reader.read_exact(&mut bytes[4..])?;
        let state = &mut *state.lock().unwrap();
        state.messages.push(Message::read(&bytes));
        let message = state.messages.last().unwrap();
        if message.is_request(command::ACCOUNTING) {
            if state.digests.insert(digest(message)) {
                state.records.push(state.messages.len() - 1);
            } else if !message.has(flag::RETRANSMITTED) {
                state.unmarked_resends += 1;
            }
        }
        if !message.has(flag::REQUEST) {
            // RFC 6733 §5.4: the receiver of a DPA closes.
            if message.command == command::DISCONNECT_PEER {
                return Ok(());
            }
            continue;
        }
        let answer = match state.script.as_mut().map_or(Reaction::Serve, |script| script(message)) {
            Reaction::Serve if message.command == command::CAPABILITIES_EXCHANGE => {
                capabilities(message, 2001, &[Avp::new(avp::ACCT_APPLICATION_ID, 3)])
            }
            Reaction::Serve => message.answer(2001, &[]),
            Reaction::Send(answer) => answer,
            Reaction::Ignore => continue,
            Reaction::Close => return Ok(()),
        };
        stream.write_all(&answer.write())?;
    }
}
