//! Files that FreeRADIUS and Wireshark's tools have written.

use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;

use serde_json::json;
use tempfile::tempdir;

use super::{MOMENT, Translation};
use crate::harness::*;

const RECORD: &str = r#"Acct-Status-Type = Stop, Acct-Session-Id = "a\"b\\c\t\374", User-Name = "Zoé"
NAS-IP-Address = 192.0.2.1, NAS-Port-Type = Wireless-802.11, Class = 0x00ff, Event-Timestamp = 1741079101
Acct-Input-Octets = 4000000000, Acct-Input-Gigawords = 2, Acct-Terminate-Cause = Idle-Timeout
Framed-IPv6-Prefix = 2001:db8:1::/48, Framed-Interface-Id = 0:1:a:ffff, NAS-IPv6-Address = 2001:db8::1
Tunnel-Type:1 = L2TP, Tunnel-Medium-Type:1 = IPv4, Tunnel-Client-Endpoint:1 = "192.0.2.1"
Tunnel-Server-Endpoint:1 = "192.0.2.2", Tunnel-Private-Group-Id = "5", Cisco-AVPair = "a=b, c"
3GPP-IMSI = "001010123456789", Attr-26.99999.7 = 0x0102, Operator-NAS-Identifier = 0x0a0b
"#;

#[track_caller]
fn run(folder: &Path, words: &str) {
    let words = Vec::from_iter(words.split(' '));
    let mut process = Process::spawn(Command::new(words[0]).args(&words[1..]).current_dir(folder));
    assert!(process.await_exit().success(), "{words:?}");
}

#[test]
#[ignore = "needs freeradius and freeradius-utils"]
fn text_gives_what_radclient_sends_and_what_freeradius_writes() {
    let folder = tempdir().unwrap();
    let folder = folder.path();
    let ours = Translation::of_text(folder, RECORD, &[]);
    assert_eq!((ours.code, ours.acrs.len()), (Some(0), 1), "{}", ours.stderr);
    let radclient = |address: &str| {
        let words = ["-r", "1", "-t", "60", "-f", "input", address, "acct", SECRET];
        Process::spawn(Command::new("radclient").args(words).current_dir(folder))
    };

    let (socket, mut datagram) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 4096]);
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let address = socket.local_addr().unwrap();
    let sender = radclient(&address.to_string());
    let length = socket.recv(&mut datagram).unwrap();
    drop((sender, socket));
    fs::write(folder.join("packet"), &datagram[..length]).unwrap();
    assert_eq!(Translation::of(folder, &["packet"]).acrs, ours.acrs);

    // China Standard Time, which is not the first meaning of CST.
    let _server = outside::start_freeradius(folder, address.port(), SECRET, "CST-8");
    assert!(radclient(&address.to_string()).await_exit().success());
    assert!(fs::read_to_string(folder.join("detail")).unwrap().contains("17:05:01 CST"));
    let theirs = Translation::of(folder, &["detail"]);
    assert_eq!(theirs.acrs, ours.acrs, "{}", theirs.stderr);
    assert!(!theirs.stderr.contains("warning") && !theirs.stderr.contains("dictionary"));
}

#[test]
#[ignore = "needs tshark, which brings text2pcap, editcap and mergecap"]
fn captures_that_wiresharks_tools_write_are_read() {
    let folder = tempdir().unwrap();
    let folder = folder.path();
    let records = [Record::start("a"), Record::stop("a", 60).octets(7, 9)];
    let dump = records.iter().zip([MOMENT, MOMENT + 60]).map(|(record, secs)| {
        let bytes = record.request(1, SECRET).into_iter().map(|byte| format!(" {byte:02x}"));
        format!("{secs}.5\n000000{}\n", String::from_iter(bytes))
    });
    fs::write(folder.join("dump"), String::from_iter(dump)).unwrap();
    for words in [
        "text2pcap -t %s.%f -4 192.0.2.1,192.0.2.2 -u 4000,11813 dump v4",
        "text2pcap -t %s.%f -l 101 -6 2001:db8::1,2001:db8::2 -u 4000,1813 dump v6",
        "editcap -F pcap v4 micro",
        "editcap -F nsecpcap v6 nano",
        "editcap -F pcapng -a 1:comment micro commented",
        "editcap -s 70 v4 snapped",
        "mergecap -w both v4 v6",
    ] {
        run(folder, words);
    }
    for file in ["v4", "v6", "micro", "nano", "commented"] {
        let found = Translation::of(folder, &[file]);
        let times = json!(["2025-03-04T09:05:01Z", "2025-03-04T09:06:01Z"]);
        assert_eq!((found.code, found.column("Event-Timestamp")), (Some(0), times), "{file}");
        assert_eq!(found.column("Accounting-Output-Octets"), json!([null, 9]));
    }
    assert!(Translation::of(folder, &["both"]).stderr.contains("sessions: 2\n"));
    let snapped = Translation::of(folder, &["snapped"]);
    assert!(snapped.stderr.contains("snapped: frame 2: the capture kept only the start"));
    assert_eq!((snapped.code, snapped.acrs.len()), (Some(1), 0));
}
