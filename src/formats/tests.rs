use std::io::Write;

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header};
use proptest::prelude::*;

use super::*;
use crate::dictionary::Dictionaries;
use crate::text::hex;

struct Found {
    entries: Vec<Entry>,
    faults: Vec<String>,
    notes: Notes,
}

impl Found {
    fn attributes(&self) -> Vec<String> {
        self.entries.iter().map(|entry| hex(entry.packet().attributes().0)).collect()
    }
}

fn try_read(input: impl Read) -> Result<Found, String> {
    let describe = |fault: Fault| format!("f{}: {}", fault.place, fault.cause);
    let (mut entries, mut faults) = (Vec::new(), Vec::new());
    let mut each = |item: Result<Entry, Fault>| {
        match item {
            Ok(entry) => entries.push(entry),
            Err(fault) => faults.push(describe(fault)),
        }
        ControlFlow::Continue(())
    };
    let names = Names { general: &Dictionaries::builtin().radius, of_mappings: Vec::new() };
    let notes = Reader::new(&names, None, &mut each).read(input);
    Ok(Found { notes: notes.map_err(describe)?, entries, faults })
}

fn read(bytes: impl AsRef<[u8]>) -> Found {
    try_read(bytes.as_ref()).unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Gives one byte at a time, as a slow pipe may.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let length = out.len().min(1);
        self.0.read(&mut out[..length])
    }
}

const DETAIL: &str = "Tue Mar  4 17:05:02 2025
\tAcct-Status-Type = Start
\tUser-Name = \"Zoé\"
\tEvent-Timestamp = \"Mar  4 2025 17:05:01 CST\"
\tAcct-Unique-Session-Id = \"abc\"
\tClient-IP-Address = 192.0.2.7
\tTimestamp = 1741079102

Tue Mar  4 17:06:02 2025
\tAcct-Status-Type = Alive
\tAcct-Input-Octets = 1234
\tTimestamp = 1741079162
";
const RADCLIENT: &str = "# A comment
Acct-Status-Type := Start, User-Name = Zoé, # another
Event-Timestamp = 1741079101,User-Password = \"a, b\"

Acct-Status-Type=3
Acct-Input-Octets += 0x4d2
";
const ADIF: &str = "version: 1
device: gw1
date: 04 Mar 2025 09:06:02 +0000
defaultProtocol: radius

rdate: 04 Mar 2025 10:05:02 +0100
#Acct-Status-Type
40: 1
1: Z
 oé
radius//55:: Z8bCPQ==

40: 3; M=1
42: 1234
";
const ATTRIBUTES: [&str; 2] = ["28060000000101065a6fc3a9370667c6c23d", "2806000000032a06000004d2"];

#[test]
fn text_gives_the_same_records_however_it_was_saved() {
    let utf16 = |text: &str, to: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to).collect();
    for text in [DETAIL, RADCLIENT, ADIF] {
        let (first, second) = text.as_bytes().split_at(50);
        let saved: [Vec<u8>; 12] = [
            text.replace('\n', "\r\r\n").into(),
            text.trim_end().into(),
            format!("\u{feff}{}\x1a", text.replace('\n', "\r\n")).into(),
            text.replace('\n', "\r").into(),
            text.replace('\t', "    ").replace('\n', " \n").replace("Z \n", "Z\n").into(),
            text.replace("Acct-", "ACCT-").replace("Time", "time").replace("rdate", "RDATE").into(),
            text.chars().map(|c| c as u8).collect(),
            utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
            utf16(&text.replace('\n', "\r\n"), u16::to_le_bytes),
            gzip(&utf16(text, u16::to_be_bytes)),
            [gzip(first), gzip(second)].concat(),
        ];
        let facts = |found: &Found| {
            let all = found.entries.iter();
            Vec::from_iter(all.map(|own| (own.place, own.source, own.wall_ms, own.text_digest)))
        };
        let plain = read(text);
        for (index, bytes) in saved.iter().enumerate() {
            let found = try_read(Trickle(bytes)).unwrap();
            assert_eq!(found.attributes(), ATTRIBUTES, "{index}: {:?}", found.faults);
            assert_eq!((facts(&found), found.faults.len()), (facts(&plain), 0), "{index}");
        }
        let arrivals = Vec::from_iter(plain.entries.iter().filter_map(|entry| entry.wall_ms));
        assert!(text == RADCLIENT || arrivals == [1_741_079_102_000, 1_741_079_162_000]);
        assert_eq!(plain.notes.unknown.total() + plain.notes.assumed_zones.total(), 0);
    }
    assert_eq!(read(DETAIL).entries[0].source, Some(([192, 0, 2, 7], 0).into()));
}

#[test]
fn a_bad_record_is_placed_and_hides_no_other() {
    let long = format!("User-Name = {}", "x".repeat(70_000));
    for (bad, cause) in [
        ("NAS-Port = seven", "NAS-Port: expected a number from 0 to 4294967295, found `seven`"),
        (
            "Acct-Status-Type = Strat",
            "Acct-Status-Type has no value `Strat`; did you mean `Start`?",
        ),
        ("User-Password = \"hunter2", "User-Password: the value has no closing quote"),
        ("User-Password \"hunter2\"", "expected `Name = value`"),
        ("User-Name = bob User-Password = hunter2", "User-Name: expected a comma"),
        (
            "Event-Timestamp = \"Mar 4 2025 XYZ\"",
            "Event-Timestamp: `Mar 4 2025 XYZ`: the time zone",
        ),
        (&long, "the line is longer than 64KiB"),
    ] {
        let found = read(format!("{bad}\nNAS-Port = 1\n\n{RADCLIENT}\nNAS-Port = 1\n{bad}"));
        assert_eq!(
            (found.attributes(), found.faults.len()),
            (ATTRIBUTES.map(String::from).into(), 2)
        );
        for (fault, line) in found.faults.iter().zip([1, 12]) {
            assert!(fault.starts_with(&format!("f:{line}: {cause}")), "{fault}");
            assert!(!fault.contains("hunter2"));
        }
    }
    let found = read(ADIF.replace("40: 1", "25:: *"));
    assert_eq!(found.faults, ["f:8: 25: expected base64 after `::`"]);
    assert_eq!(found.attributes(), ATTRIBUTES[1..]);
}

#[test]
fn a_detail_record_that_was_cut_short_is_not_billed() {
    let cut = &DETAIL[..DETAIL.find("34\n").unwrap()];
    for (text, records) in [(cut.to_owned(), 1), (format!("{cut}\n{DETAIL}"), 3)] {
        let found = read(text);
        assert_eq!(found.faults, ["f:9: the record is cut off before its Timestamp"]);
        assert_eq!(found.entries.len(), records);
    }
    let zipped = gzip(DETAIL.repeat(50).as_bytes());
    let found = read(&zipped[..zipped.len() - 20]);
    assert!(found.faults.len() == 1 && found.faults[0].ends_with("the file is cut off here"));
}

#[test]
fn a_record_that_is_appended_to_a_torn_one_is_read() {
    let second = DETAIL.rfind("Tue").unwrap();
    for end in second + 8..DETAIL.rfind("162").unwrap() {
        let found = read(format!("{}{DETAIL}", &DETAIL[..end]));
        assert_eq!(found.attributes(), [0, 0, 1].map(|at| ATTRIBUTES[at]), "{end}");
        assert!(matches!(&found.faults[..], [only] if only.starts_with("f:9: ")), "{end}");
    }
}

#[test]
fn a_stray_blank_line_does_not_part_a_detail_record_from_its_counters() {
    for text in [DETAIL.replace("Alive\n", "Alive\n\n"), DETAIL.replace('\n', "\n\n")] {
        let found = read(text);
        assert_eq!(found.attributes(), ATTRIBUTES);
        assert!(found.faults.is_empty());
    }
    let found = read(DETAIL.replace("1234\n", "1234\n\n\tAcct-Status-Type = Stop\n"));
    assert_eq!(
        found.faults,
        ["f:13: a second Acct-Status-Type: expected a heading between records"]
    );
}

#[test]
fn what_the_dictionary_lacks_costs_only_itself() {
    let more = "\tERX-Pppoe-Description = \"x\"\n\tNAS-Port-Type = Carrier-Pigeon\n\tTimestamp";
    let found = read(DETAIL.replace("\tTimestamp", more));
    assert_eq!(found.attributes(), ATTRIBUTES);
    let unknown = [("ERX-Pppoe-Description", 2), ("NAS-Port-Type = Carrier-Pigeon", 2)];
    assert_eq!(found.notes.unknown.counts(), unknown);

    let found = read(DETAIL.replacen("\tTimestamp", "\tDonestamp", 1));
    assert_eq!((found.entries.len(), found.notes.finished), (1, 1));
    let found = read(DETAIL.replace("Tue Mar  4", "from radius1 at"));
    assert_eq!((found.entries.len(), found.notes.assumed_zones.total()), (2, 1));
    let found = read("device: gw\n\n26: 00101; VID=10415; VT=1\n2: hunter2\nsnmp//1.3.6: 5\n");
    assert_eq!(found.attributes(), ["1a0d000028af01073030313031"]);
}

#[test]
fn an_input_without_records_says_what_is_wrong() {
    for (bytes, cause) in [
        (&b""[..], "the file is empty"),
        (b"\xef\xbb\xbf\r\n# nothing\n", "the file is empty"),
        (b"Dear operator,\nx = 1\n", "expected a capture"),
        (b"\xfd7zXZ\0", "not with gzip"),
        (b"\x05\x01\x00\x14aaaaaaaaaaaaaaaa", "no Accounting-Request"),
        (b"\x04\x01\x00\x40aaaaaaaaaaaaaaaa", "shorter than its Length"),
        (&pcap(1, &[vec![0; 60]]), "has no Accounting-Request"),
    ] {
        let error = try_read(bytes).err().unwrap();
        assert!(error.contains(cause), "{error}");
    }
    assert!(try_read(io::repeat(b'x')).err().unwrap().contains("this is not text"));
}

fn request() -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = crate::radius::PacketWriter::new(&mut bytes, code::ACCOUNTING_REQUEST, 1);
    writer.put_integer(attr::ACCT_STATUS_TYPE, 1).put(attr::CLASS, &[7; 200]);
    bytes
}

fn udp(payload: &[u8]) -> Vec<u8> {
    let header = [4000, 9999, payload.len() as u16 + 8, 0].map(u16::to_be_bytes);
    [header.as_flattened(), payload].concat()
}

fn ipv4(payload: &[u8], offset: u16, has_more: bool) -> Vec<u8> {
    let length = payload.len() as u16;
    let mut header = Ipv4Header::new(length, 9, IpNumber::UDP, [192, 0, 2, 7], [10; 4]).unwrap();
    header.fragment_offset = IpFragOffset::try_new(offset / 8).unwrap();
    header.more_fragments = has_more;
    [&header.to_bytes()[..], payload].concat()
}

/// With a hop-by-hop header before the fragment header.
fn ipv6(payload: &[u8], offset: u16, has_more: bool) -> Vec<u8> {
    let header = Ipv6Header {
        payload_length: payload.len() as u16 + 16,
        next_header: IpNumber::IPV6_HEADER_HOP_BY_HOP,
        source: [6; 16],
        ..Default::default()
    };
    let offset = IpFragOffset::try_new(offset / 8).unwrap();
    let fragment = Ipv6FragmentHeader::new(IpNumber::UDP, offset, has_more, 77);
    [&header.to_bytes()[..], &[44, 0, 1, 4, 0, 0, 0, 0], &fragment.to_bytes(), payload].concat()
}

/// Big-endian, with nanoseconds.
fn pcap(link_type: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = [0xa1b2_3c4d, 0x2_0004, 0, 0, 65_535, link_type].map(u32::to_be_bytes).concat();
    for frame in frames {
        let length = frame.len() as u32;
        file.extend([1_741_079_101, 250_000_000, length, length].map(u32::to_be_bytes).concat());
        file.extend(frame);
    }
    file
}

#[test]
fn a_request_is_found_under_each_link_layer() {
    let macs = [2; 12];
    for (ip, ether_type) in [(ipv4 as fn(&_, _, _) -> _, [8, 0]), (ipv6, [0x86, 0xdd])] {
        let packet = ip(&udp(&request()), 0, false);
        let noise = ip(&udp(b"\x04\x01\x01\x00 is a DNS query, not RADIUS"), 0, false);
        for (link_type, header) in [
            (1, [&macs[..], &ether_type].concat()),
            (1, [&macs[..], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6], &ether_type].concat()),
            (113, [&[0; 14][..], &ether_type].concat()),
            (276, [&ether_type[..], &[0; 18]].concat()),
            (0, vec![2, 0, 0, 0]),
            (101, Vec::new()),
        ] {
            let frames = [&noise, &packet].map(|ip| [&header[..], ip, b"FCS!"].concat());
            let found = read(pcap(link_type, &frames));
            let [entry] = &found.entries[..] else { panic!("link type {link_type}") };
            assert_eq!((&entry.bytes, entry.place), (&request(), Place::Frame(2)));
            assert_eq!((entry.wall_ms, found.notes.others), (Some(1_741_079_101_250), 1));
            assert_eq!((entry.source.unwrap().port(), found.faults.len()), (4000, 0));
        }
    }
}

#[test]
fn fragments_are_joined_in_any_order_and_a_loss_is_reported() {
    let whole = udp(&request());
    for ip in [ipv4, ipv6] {
        let parts = [
            ip(&whole[..96], 0, true),
            ip(&whole[96..160], 96, true),
            ip(&whole[160..], 160, false),
        ];
        let of = |order: &[usize]| {
            read(pcap(101, &Vec::from_iter(order.iter().map(|&index| parts[index].clone()))))
        };
        for order in [&[0, 1, 2][..], &[2, 0, 1], &[2, 2, 1, 1, 0, 0]] {
            let found = of(order);
            assert_eq!((found.entries.len(), found.faults.len()), (1, 0), "{order:?}");
            assert_eq!(found.entries[0].bytes, request());
        }
        let found = of(&[2, 0]);
        assert!(
            found.entries.is_empty()
                && found.faults[0].starts_with("f: frame 2: the capture lacks")
        );
    }
}

#[test]
fn raw_packets_may_follow_each_other() {
    for gap in [&b""[..], b"\0\0\0", b"\r\n"] {
        let found = read([&request(), gap, &request(), gap].concat());
        assert_eq!((found.entries.len(), found.faults.len()), (2, 0));
    }
}

proptest! {
    #![proptest_config(crate::seeded_cases(400))]
    #[test]
    fn damage_never_gives_a_malformed_packet(
        sample in 0..4_usize,
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        let whole = udp(&request());
        let frames = [ipv6(&whole[..96], 0, true), ipv6(&whole[96..], 96, false), ipv4(&whole, 0, false)];
        let mut bytes = [DETAIL.into(), RADCLIENT.into(), ADIF.into(), pcap(101, &frames)][sample].clone();
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        for entry in try_read(&bytes[..]).into_iter().flat_map(|found| found.entries) {
            prop_assert!(Packet::parse(&entry.bytes).is_ok());
        }
    }
}
