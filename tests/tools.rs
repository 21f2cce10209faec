//! `radiam sink` and `radiam load`, driven as a user would. The `radius` crate judges the packets.

use std::collections::{HashMap, HashSet};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use radiam::diameter::base::{Origin, applications};
use radiam::diameter::codes::{avp, command, flag};
use radiam::diameter::{Header, Message, Writer};
use radius::core::code::Code;
use radius::core::packet::Packet;
use radius::core::{rfc2865, rfc2866, rfc2869};
use serde_json::{Value, json};

/// Only turns a hang into a failure.
const PATIENCE: Option<Duration> = Some(Duration::from_secs(60));
const SECRET: &str = "-s3cret";

struct Process {
    child: Child,
    stderr: BufReader<ChildStderr>,
}

impl Process {
    fn start(arguments: &str) -> Self {
        let mut child = Command::new(env!("CARGO_BIN_EXE_radiam"))
            .args(arguments.split_whitespace())
            .env("LOAD_SECRET", SECRET)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        Self { stderr: BufReader::new(child.stderr.take().unwrap()), child }
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// The exit status, stdout and stderr.
    fn finish(mut self) -> (i32, String, String) {
        let stdout = self.child.stdout.take().map(|out| std::io::read_to_string(out).unwrap());
        let stderr = std::io::read_to_string(&mut self.stderr).unwrap();
        (self.child.wait().unwrap().code().unwrap(), stdout.unwrap_or_default(), stderr)
    }

    fn finish_json(self) -> (i32, Value, String) {
        let (status, stdout, stderr) = self.finish();
        (status, serde_json::from_str(stdout.lines().last().expect(&stderr)).unwrap(), stderr)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn sink(arguments: &str) -> (Process, SocketAddr) {
    let mut process = Process::start(&format!("sink --listen 127.0.0.1:0 {arguments}"));
    let mut line = String::new();
    process.stderr.read_line(&mut line).unwrap();
    (process, line.trim().strip_prefix("listening on ").expect(&line).parse().unwrap())
}

fn origin() -> Origin {
    Origin { host: "client.example.net".into(), realm: "example.net".into() }
}

fn base_request(command: u32, avps: &[(u32, u32)]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = origin().request(&mut bytes, command, 1);
    for &(code, value) in avps {
        writer.put_u32(code, value);
    }
    drop(writer);
    bytes
}

fn request(header: Header, session: &str, number: Option<u32>) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes, header);
    origin().put(writer.put(avp::SESSION_ID, session.as_bytes()));
    writer.put(avp::DESTINATION_REALM, b"example.net").put_u32(avp::ACCOUNTING_RECORD_TYPE, 3);
    if let Some(number) = number {
        writer.put_u32(avp::ACCOUNTING_RECORD_NUMBER, number);
    }
    drop(writer);
    bytes
}

const ACR: Header =
    Header { flags: 0xc0, command: 271, application: 3, hop_by_hop: 7, end_to_end: 9 };

fn acr(session: &str, number: u32) -> Vec<u8> {
    request(ACR, session, Some(number))
}

struct Peer(TcpStream);

impl Peer {
    fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(PATIENCE).unwrap();
        Self(stream)
    }

    fn open(address: SocketAddr) -> Self {
        let mut peer = Self::connect(address);
        let cer = base_request(command::CAPABILITIES_EXCHANGE, &[(avp::ACCT_APPLICATION_ID, 3)]);
        assert_eq!(peer.result(&cer), Some(2001));
        peer
    }

    /// None once the sink has closed the connection.
    fn receive(&mut self) -> Option<Vec<u8>> {
        let mut bytes = vec![0; 4];
        match self.0.read_exact(&mut bytes) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => return None,
            other => other.unwrap(),
        }
        bytes.resize(u32::from_be_bytes([0, bytes[1], bytes[2], bytes[3]]) as usize, 0);
        self.0.read_exact(&mut bytes[4..]).unwrap();
        Some(bytes)
    }

    fn ask(&mut self, request: &[u8]) -> Option<Vec<u8>> {
        self.0.write_all(request).unwrap();
        self.receive()
    }

    fn result(&mut self, request: &[u8]) -> Option<u32> {
        Message::parse(&self.ask(request)?).unwrap().result_code()
    }
}

#[test]
fn sink_counts_duplicates_and_disorder_across_connections() {
    let (process, address) = sink("--json");
    let resent = request(Header { flags: ACR.flags | flag::RETRANSMITTED, ..ACR }, "a", Some(0));
    for acr in [acr("a", 0), acr("a", 2), acr("a", 1), resent, acr("a", 2), acr("b", 0)] {
        assert_eq!(Peer::open(address).result(&acr), Some(2001));
    }
    process.signal(Signal::SIGTERM);
    let (status, stdout, _) = process.finish();
    let lines: Vec<Value> = stdout.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!((status, lines.len()), (0, 7));
    assert_eq!(lines[0]["duplicate"], false);
    assert_eq!((&lines[3]["flags"], &lines[3]["duplicate"]), (&json!("RPT"), &json!(true)));
    assert_eq!((&lines[5]["end_to_end"], &lines[5]["avps"][0]["value"]), (&json!(9), &json!("b")));
    let summary = json!({
        "received": 6, "unique": 4, "duplicates": 2, "duplicates_without_t_flag": 1,
        "out_of_order": 1, "sessions": 2, "invalid": 0, "unchecked": 0,
    });
    assert_eq!(lines[6], summary);
}

#[test]
fn sink_prints_a_record_before_it_answers() {
    let (mut process, address) = sink("--verbose --result-code 3004");
    let aca = Peer::open(address).ask(&acr("a\x1b", 5)).unwrap();
    process.child.kill().unwrap();
    let stdout = std::io::read_to_string(process.child.stdout.take().unwrap()).unwrap();
    assert!(stdout.starts_with("INTERIM   5 a\\u{1b}\n  Session-Id (263) = "), "{stdout}");

    let aca = Message::parse(&aca).unwrap();
    assert_eq!(aca.header, Header { flags: flag::PROXIABLE | flag::ERROR, ..ACR });
    assert_eq!(
        aca.avps().map(|avp| avp.code).collect::<Vec<_>>(),
        [263, 268, 264, 296, 480, 485, 259]
    );
    assert_eq!(aca.result_code(), Some(3004));
}

#[test]
fn sink_answers_exactly_its_count_even_when_delayed() {
    let (process, address) = sink("--quiet --json --count 500 --delay 20ms");
    let mut peer = Peer::open(address);
    peer.0.write_all(&(0..520).flat_map(|number| acr("a", number)).collect::<Vec<_>>()).unwrap();
    assert_eq!(std::iter::from_fn(|| peer.receive()).count(), 500);
    drop(peer);
    let (status, summary, _) = process.finish_json();
    assert_eq!((status, &summary["received"]), (0, &json!(500)));
}

#[test]
fn sink_delays_only_accounting_answers() {
    let (process, address) = sink("--quiet --json --delay 1h");
    let requests = [acr("a", 0), acr("a", 1), base_request(command::DEVICE_WATCHDOG, &[])];
    let answer = Peer::open(address).ask(&requests.concat()).unwrap();
    assert_eq!(Message::parse(&answer).unwrap().header.command, command::DEVICE_WATCHDOG);
    process.signal(Signal::SIGINT);
    assert_eq!(process.finish_json().1["unique"], 2);
}

#[test]
fn sink_refuses_what_it_cannot_serve() {
    let (_process, address) = sink("--quiet");
    assert_eq!(Peer::connect(address).ask(&acr("a", 0)), None);
    assert_eq!(Peer::connect(address).ask(b"GET / HTTP/1.1\r\n\r\n"), None);
    let cer = |code, id| base_request(command::CAPABILITIES_EXCHANGE, &[(code, id)]);
    assert_eq!(Peer::connect(address).result(&cer(avp::AUTH_APPLICATION_ID, 4)), Some(5010));

    let mut peer = Peer::connect(address);
    let cea = peer.ask(&cer(avp::ACCT_APPLICATION_ID, 77)).unwrap();
    assert_eq!(applications(&Message::parse(&cea).unwrap()).collect::<Vec<_>>(), [3, 77]);
    let mut overlong = acr("a", 0);
    overlong[27] = 255;
    for (request, result) in [
        (request(Header { application: 77, ..ACR }, "a", Some(0)), 2001),
        (request(Header { application: 78, ..ACR }, "a", Some(0)), 3007),
        (request(Header { command: 272, ..ACR }, "a", Some(0)), 3001),
        (request(Header { flags: 0xe0, ..ACR }, "a", Some(0)), 3008),
        (request(ACR, "a", None), 5005),
        (overlong, 5014),
        (base_request(command::DISCONNECT_PEER, &[(avp::DISCONNECT_CAUSE, 0)]), 2001),
    ] {
        assert_eq!(peer.result(&request), Some(result));
    }
}

#[test]
fn sink_takes_a_reset_after_a_dpr_for_an_orderly_close() {
    let (mut process, address) = sink("--quiet");
    let mut peer = Peer::open(address);
    let dpr = base_request(command::DISCONNECT_PEER, &[(avp::DISCONNECT_CAUSE, 0)]);
    assert_eq!(peer.result(&dpr), Some(2001));
    socket2::SockRef::from(&peer.0).set_linger(Some(Duration::ZERO)).unwrap();
    drop(peer);
    let line = (&mut process.stderr).lines().nth(1).unwrap().unwrap();
    assert!(line.ends_with(" closed"), "{line}");
}

#[test]
fn sink_leaves_quietly_and_acknowledges_nothing_when_its_reader_has_gone() {
    let (mut process, address) = sink("");
    drop(process.child.stdout.take());
    // A child that another test is starting may hold a copy of the pipe for a moment.
    let mut peer = Peer::open(address);
    let started = Instant::now();
    while peer.ask(&acr("a", 0)).is_some() {
        assert!(Some(started.elapsed()) < PATIENCE);
    }
    drop(peer);
    let (status, _, stderr) = process.finish();
    assert_eq!(status, 0, "{stderr}");
}

struct RadiusServer(UdpSocket);

impl RadiusServer {
    fn bind() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(PATIENCE).unwrap();
        Self(socket)
    }

    fn load(&self, arguments: &str) -> Process {
        let address = self.0.local_addr().unwrap();
        Process::start(&format!("load {address} --secret-env LOAD_SECRET --json {arguments}"))
    }

    fn receive(&self) -> (Packet, SocketAddr, usize) {
        let mut buffer = [0; 4096];
        let (length, source) = self.0.recv_from(&mut buffer).unwrap();
        assert!(Packet::is_authentic_request(&buffer[..length], SECRET.as_bytes()));
        (Packet::decode(&buffer[..length], SECRET.as_bytes()).unwrap(), source, length)
    }

    fn response(request: &Packet) -> Vec<u8> {
        request.make_response_packet(Code::AccountingResponse).encode().unwrap()
    }

    fn serve_one(&self) -> (Packet, SocketAddr, usize) {
        let received = self.receive();
        self.0.send_to(&Self::response(&received.0), received.1).unwrap();
        received
    }
}

fn session_id(packet: &Packet) -> String {
    rfc2866::lookup_acct_session_id(packet).unwrap().unwrap()
}

#[test]
fn load_sends_whole_sessions_that_an_independent_server_accepts() {
    let server = RadiusServer::bind();
    let process = server.load("--records 1000 --sessions 50 --window 40 --nases 3 --timeout 1h");
    let mut sessions = HashMap::<_, Vec<_>>::new();
    let (mut sources, mut nases, mut bytes) = (HashSet::new(), HashSet::new(), 0);
    for _ in 0..1000 {
        let (packet, source, length) = server.serve_one();
        let status = rfc2866::lookup_acct_status_type(&packet).unwrap().unwrap();
        let [high, low] = [
            rfc2869::lookup_acct_output_gigawords(&packet),
            rfc2866::lookup_acct_output_octets(&packet),
        ]
        .map(|word| u64::from(word.map_or(0, Result::unwrap)));
        sessions.entry(session_id(&packet)).or_default().push((status, high << 32 | low));
        nases.insert(rfc2865::lookup_nas_ip_address(&packet).unwrap().unwrap());
        sources.insert(source);
        bytes += length;
    }
    assert_eq!((sessions.len(), nases.len(), sources.len(), bytes / 1000), (200, 3, 16, 216));
    for records in sessions.values() {
        assert_eq!(records.iter().map(|record| record.0).collect::<Vec<_>>(), [1, 3, 3, 3, 2]);
        assert!(records.is_sorted_by(|a, b| a.1 < b.1));
    }
    assert!(sessions.values().any(|records| records[4].1 > u32::MAX.into()));
    let (status, report, _) = process.finish_json();
    assert_eq!((status, &report["sent"], &report["answered"]), (0, &json!(1000), &json!(1000)));
    assert!(report["latency_ms"]["p99_9"].is_number());
}

#[test]
fn load_repeats_its_session_ids_only_for_a_seed() {
    let server = RadiusServer::bind();
    let ids = ["", "", "--seed 1", "--seed 1"].map(|seed| {
        let _process = server.load(&format!("--records 1 --timeout 1h {seed}"));
        session_id(&server.serve_one().0)
    });
    assert_ne!(ids[0], ids[1]);
    assert_eq!(ids[2], ids[3]);
}

#[test]
fn load_retries_and_believes_no_forged_response() {
    let server = RadiusServer::bind();
    let process = server.load("--records 1 --timeout 20ms --retries 100000");
    let (first, source, _) = server.receive();
    let mut forged = RadiusServer::response(&first);
    forged[10] ^= 1;
    for datagram in [&forged[..], &forged[..7], &[]] {
        server.0.send_to(datagram, source).unwrap();
    }
    assert_eq!(server.serve_one().0.get_authenticator(), first.get_authenticator());
    let (status, report, stderr) = process.finish_json();
    assert!(stderr.contains("include waits for --timeout"), "{stderr}");
    assert_eq!((status, &report["bad_responses"], &report["answered"]), (0, &json!(3), &json!(1)));
}

#[test]
fn load_names_the_likely_cause_of_unanswered_records() {
    let server = RadiusServer::bind();
    let arguments = "--window 10 --timeout 100ms --retries 1";
    let (status, report, stderr) = server.load(arguments).finish_json();
    assert_eq!((status, &report["ending"]), (1, &json!("gave_up")));
    assert_eq!((&report["unanswered"], &report["retransmissions"]), (&json!(10), &json!(10)));
    assert!(stderr.contains("wrong shared secret") && !stderr.contains(SECRET), "{stderr}");

    // Connected to itself, the socket keeps its port and is closed to everyone else.
    server.0.connect(server.0.local_addr().unwrap()).unwrap();
    let (status, report, stderr) = server.load(arguments).finish_json();
    assert_eq!((status, &report["retransmissions"]), (1, &json!(10)));
    assert!(stderr.contains("port was closed"), "{stderr}");
}

#[test]
fn both_run_inside_another_program() {
    use radiam::{load, sink};

    let server = RadiusServer::bind();
    let secret = radiam::radius::Secret::new(SECRET);
    let mut options = load::Options::new(server.0.local_addr().unwrap(), secret);
    (options.workload.records, options.timeout) = (Some(1), Duration::from_secs(3600));
    let run = std::thread::spawn(move || load::run(&options, &mut ()));
    server.serve_one();
    assert_eq!(run.join().unwrap().unwrap().counts.answered, 1);

    let sink = sink::Sink::bind(sink::Options { count: Some(1), ..Default::default() }).unwrap();
    let address = sink.local_addr();
    let peer = std::thread::spawn(move || Peer::open(address).result(&acr("a", 4)));
    let (lines, printed) = std::sync::mpsc::sync_channel(1);
    let observer = move |acr: &sink::Acr| lines.send(acr.line()).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let served = runtime.block_on(runtime.spawn(sink.serve(observer, std::future::pending())));
    assert_eq!((served.unwrap().unwrap().unique, peer.join().unwrap()), (1, Some(2001)));
    assert_eq!(printed.recv().unwrap(), "INTERIM   4 a");
}

#[test]
fn load_reports_when_interrupted() {
    let server = RadiusServer::bind();
    let process = server.load("--duration 1h --rate 0.001 --timeout 1h");
    server.serve_one();
    process.signal(Signal::SIGINT);
    let (status, report, _) = process.finish_json();
    assert_eq!((status, &report["answered"]), (0, &json!(1)));
    assert_eq!(report["ending"], "interrupted");
}

#[test]
fn load_explains_bad_arguments_without_showing_the_secret() {
    let server = RadiusServer::bind();
    let address = server.0.local_addr().unwrap();
    for (arguments, expected) in [
        (format!("--secret {SECRET} --window 512 --ports 2"), "needs at least 3 ports"),
        (format!("--secret {SECRET} --rate 0"), "records a second"),
        (format!("--secret-file={SECRET}"), "cannot read --secret-file"),
        (format!("--secret-env={SECRET}"), "is not set"),
    ] {
        let (status, _, stderr) = Process::start(&format!("load {address} {arguments}")).finish();
        assert!(status != 0 && stderr.contains(expected) && !stderr.contains(SECRET), "{stderr}");
    }
}
