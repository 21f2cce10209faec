//! The operator's own dictionaries, with Debian's as the largest at hand.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use nix::sys::stat::Mode;
use tempfile::TempDir;

use crate::harness::gateway::radiam;
use crate::harness::*;

const FREERADIUS: &str = "/usr/share/freeradius/dictionary";
const OPENSER: &str = "/usr/share/freeradius/dictionary.openser";
const WIRESHARK: &str = "/usr/share/wireshark/diameter/dictionary.xml";
const HEAD: &str = "application: 3\nrecord_type: {other: EVENT_RECORD}\n";

/// radclient encodes the attributes by its own reading of the same dictionaries.
fn radclient(rig: &mut Rig, attributes: &str) -> Message {
    let mut process =
        Process::spawn(
            Command::new("radclient")
                .args(["-r", "1", "-t", &PATIENCE.as_secs().to_string()])
                .args([&rig.gateway.address().to_string(), "acct", SECRET]),
        );
    let session = "Acct-Status-Type = Start, Acct-Session-Id = a, Event-Timestamp = 1741011200";
    writeln!(process.child.stdin.as_ref().unwrap(), "{session}\n{attributes}").unwrap();
    assert!(process.await_exit().success());
    rig.next_acr()
}

/// What `radiam check` says in a folder with these files, and whether it succeeds.
fn check(dictionaries: &[&str], files: &[(&str, &str)], rows: &str) -> (bool, String) {
    let folder = TempDir::new().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    nix::unistd::mkfifo(&folder.path().join("fifo"), Mode::S_IRWXU).unwrap();
    let mapping = format!("{HEAD}avps: [{rows}]");
    let setup = Setup { dictionaries, mapping: Some(&mapping), ..Setup::default() };
    setup.write(folder.path(), &[Server::down().address]);
    let (code, process) = radiam(folder.path(), &["check"]);
    assert!(matches!(code, Some(0 | 1)));
    (code == Some(0), process.stderr())
}

#[track_caller]
fn assert_refused(outcome: (bool, String), wanted: &str) {
    assert!(!outcome.0 && outcome.1.contains(wanted), "{wanted}: {}", outcome.1);
}

#[test]
#[ignore = "needs radclient and tshark's dictionary"]
fn attributes_of_every_vendor_format_reach_named_avps() {
    // Longer than an attribute, so that radclient must split them.
    let (long, hex) = ("x".repeat(250), "ab".repeat(300));
    let rows: [(&str, &str, &str, (u32, u32), &[u8]); 11] = [
        ("USR-Connect-Speed", "7", "Rating-Group", (0, 432), &[0, 0, 0, 7]),
        ("Lucent-Max-Shared-Users", "9", "Service-Identifier", (0, 439), &[0, 0, 0, 9]),
        ("SN-VPN-Name", "vpn", "Starent:SN-VPN-Name", (8164, 2), b"vpn"),
        ("WiMAX-Hotline-Indicator", &long, "Service-Context-Id", (0, 461), long.as_bytes()),
        ("Juniper-Local-User-Name", "j", "Node-Id", (10415, 2064), b"j"),
        ("Frag-Status", "2", "Local-Sequence-Number", (10415, 2063), &[0, 0, 0, 2]),
        ("FreeRADIUS-802.1X-Anonce", &format!("0x{hex}"), "Class", (0, 25), &[0xab; 300]),
        // An Address has its family, except in the AVPs that come from RADIUS.
        ("Framed-Address", "192.0.2.1", "SGW-Address", (10415, 2067), &[0, 1, 192, 0, 2, 1]),
        ("SN-Local-IP-Address", "192.0.2.2", "SN-Local-IP-Address", (8164, 13), &[192, 0, 2, 2]),
        // Text by the built-in dictionary, which would lose the zeros at the end.
        ("Multi-Link-Flag", "256", "CC-Time", (0, 420), &[0, 0, 1, 0]),
        ("Caller-ID", "555", "Calling-Station-Id", (0, 31), b"555"),
    ];
    let mut mapping = format!("{HEAD}avps:\n- {{avp: User-Name, from: Calling-Station-Id}}\n");
    let mut attributes = String::from("WiMAX-Release = \"1.0\"\n");
    for (name, value, avp, ..) in rows {
        mapping += &format!("- {{avp: '{avp}', from: {}}}\n", name.to_uppercase());
        attributes += &format!("{name} = {value}\n");
    }
    mapping += "- {avp: Proxy-State, from: WiMAX-Capability}";
    let dictionaries = &[FREERADIUS, WIRESHARK];
    let mut rig = Rig::with(Setup { dictionaries, mapping: Some(&mapping), ..Setup::default() });
    let acr = radclient(&mut rig, &attributes);
    for (name, _, _, id, data) in rows {
        let found = acr.avps.iter().filter(|avp| (avp.vendor, avp.code) == id);
        assert_eq!(Vec::from_iter(found.map(|avp| &avp.data[..])), [data], "{name}");
    }
    assert_eq!(acr.text(avp::USER_NAME), Some("555"));
    assert_eq!(acr.data(33), Some(&b"\x01\x051.0"[..]));
}

#[test]
#[ignore = "needs FreeRADIUS's and tshark's dictionaries"]
fn dictionaries_change_nothing_that_the_default_mapping_sends() {
    let dictionaries = &[FREERADIUS, OPENSER, WIRESHARK];
    let mut rigs = [Rig::new(), Rig::with(Setup { dictionaries, ..Setup::default() })];
    // Less those that identify and time a record, and Ascend's two secrets.
    let kinds = (1..=255).filter(|kind| ![26, 40, 41, 44, 55, 80, 214, 215].contains(kind));
    let mut records = Vec::new();
    for value in [&[0, 0, 1, 0][..], b"text\0", &[1; 16]] {
        let start = || Record::status(3).and(attr::SESSION_ID, "a");
        let vendor = |record: Record, (vendor, kind): (u32, u8)| {
            let sub = [&vendor.to_be_bytes()[..], &[kind, value.len() as u8 + 2], value].concat();
            record.and(attr::VENDOR_SPECIFIC, &sub)
        };
        for some in Vec::from_iter(kinds.clone()).chunks(128) {
            records.push(some.iter().fold(start(), |record, &kind| record.and(kind, value)));
        }
        let subs = [9, 10415, 14988].into_iter().flat_map(|id| (1..40).map(move |kind| (id, kind)));
        records.push(subs.fold(start(), vendor));
    }
    for record in records {
        let [plain, loaded] = rigs.each_mut().map(|rig| {
            let mut avps = rig.forward(&record.clone().at(1741011200)).avps;
            // Session-Id, and Acct-Delay-Time, which a slow machine adds.
            avps.retain(|avp| ![(0, 263), (0, 41)].contains(&(avp.vendor, avp.code)));
            avps
        });
        assert!(plain.len() > 50);
        assert_eq!(plain, loaded);
    }
}

#[test]
fn a_sip_site_names_its_own_numbers_and_what_is_encrypted_goes_nowhere() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "VALUE Site-Method Bye 8\nattribute Site-Method 101 Integer\nATTRIBUTE Site-Tag 182 string\n\
                VENDOR Acme 99\nATTRIBUTE Acme-Key 1 string vendor=Acme,encrypt=2\n\
                ATTRIBUTE Acme-Note 2 string Acme\nATTRIBUTE Site-Own 357 string";
    fs::write(&file, text).unwrap();
    let mapping = format!(
        "{HEAD}tables: {{methods: {{Bye: BYE}}}}\navps:\n\
         - {{avp: Class, from: Site-Method, table: methods}}\n\
         - {{avp: NAS-Port, from: Error-Cause}}\n\
         - {{avp: Filter-Id, from: Site-Tag}}\n\
         - {{avp: Callback-Id, from: Acme-Note}}"
    );
    let dictionaries = &[file.path().to_str().unwrap()];
    let mut rig = Rig::with(Setup { dictionaries, mapping: Some(&mapping), ..Setup::default() });
    let record = Record::start("a").and(101, 8).and(182, "a-long-tag");
    let acr = rig.forward(&record.and(attr::VENDOR_SPECIFIC, b"\0\0\0\x63\x01\x05key\x02\x04hi"));
    let texts = [25, 11, 20].map(|code| acr.text(code).unwrap());
    assert_eq!((texts, acr.u32(5)), (["BYE", "a-long-tag", "hi"], Some(8)));
    assert!(acr.avps.iter().all(|avp| avp.vendor != 99));
}

#[test]
#[ignore = "needs FreeRADIUS's and tshark's dictionaries"]
fn what_cannot_be_named_says_why() {
    for (rows, wanted) in [
        ("{avp: Class, from: WiMAX-Release}", "is a member of a TLV"),
        ("{avp: Class, from: IP-Port-Type}", "is a member of a TLV"),
        ("{avp: Class, from: Acct-Unique-Session-Id}", "is internal to FreeRADIUS"),
        ("{avp: Class, from: MS-MPPE-Send-Key}", "is encrypted"),
        ("{avp: Class, from: Tunnel-Password}", "passwords are never stored"),
        ("{avp: Token-Rate, from: NAS-Port}", "is a floating-point AVP"),
        (
            "{avp: Class, from: Operator-Name}, {avp: Class, from: Multi-Link-Flag}",
            "another row reads this number as Operator-Name",
        ),
    ] {
        assert_refused(check(&[FREERADIUS, WIRESHARK], &[], rows), wanted);
    }
}

#[test]
fn a_definition_that_is_not_used_gets_a_warning() {
    let files = [
        (
            "d",
            "ATTRIBUTE User-Name 1 octets\nATTRIBUTE NAS-Port 200 string\nVALUE Nothing A 1\nVALUE Nothing B 2",
        ),
        ("x", "<avp name='Class' code='9999'><type type-name='Time'/></avp>"),
    ];
    let (is_valid, said) = check(&["d", "x"], &files, "{avp: NAS-Port, from: NAS-Port}");
    let starts = ["d:2: `NAS-Port` keeps its", "d:3: unknown attribute", "x:1: `Class` keeps its"];
    assert!(is_valid && said.lines().count() == 3, "{said}");
    assert!(starts.iter().all(|start| said.contains(&format!("warning: {start}"))), "{said}");
}

#[test]
fn includes_are_relative_and_a_fault_names_its_own_file() {
    let main = "<?xml version='1.0'?>\n<!DOCTYPE d SYSTEM 'none.dtd' [\n<!-- it's [here] -->\n\
                <!ENTITY a SYSTEM 'sub/a.xml'><!ENTITY n '7000'>]>\n<d>&a;\n\
                <vendor vendor-id='V' code='5'/><typedefn type-name='T' type-parent='Time'/>\n</d>";
    let avp = "<?xml version='1.0'?>\n<!-- &a; -- -->\n\
               <avp name='A' code='&n;' vendor-id='V'><type type-name='T'/></avp>";
    let with = |main, avp, leaf| {
        let first = "$INCLUDE sub/b\n$INCLUDE- none";
        let files = [
            ("x", main),
            ("sub/a.xml", avp),
            ("d", first),
            ("sub/b", "$INCLUDE c"),
            ("sub/c", leaf),
        ];
        check(&["x", "d"], &files, "{avp: A, from: B}")
    };
    let leaf = "\nATTRIBUTE B 200 date";
    assert_eq!(with(main, avp, leaf), (true, String::new()));
    assert_refused(with(main, avp, "\nATTRIBUTE B 200 when"), "sub/c:2: unknown type `when`");
    let (bad_type, bad_syntax) = (avp.replace("'T'", "'U'"), avp.replace("</avp>", "</av>"));
    assert_refused(with(main, &bad_type, leaf), "sub/a.xml:3: unknown type `U`");
    assert_refused(with(main, &bad_syntax, leaf), "sub/a.xml:3: not valid XML");
    let bad_vendor = main.replace("'5'", "'five'");
    assert_refused(with(&bad_vendor, avp, leaf), "x:6: expected a number");
}

#[test]
fn what_would_never_end_is_refused() {
    let entity = |target: &str| format!("<!DOCTYPE d [<!ENTITY e SYSTEM '{target}'>]><d>&e;</d>");
    let laughs = |word: &str| {
        let level = |n| format!("<!ENTITY e{n} '{}'>", format!("&e{};", n - 1).repeat(10));
        let levels = String::from_iter((1..10).map(level));
        format!("<!DOCTYPE d [<!ENTITY e0 '{word}'>{levels}]><d a='&e9;'/>")
    };
    for (text, wanted) in [
        ("$INCLUDE ./d".into(), "includes itself"),
        ("$INCLUDE fifo".into(), "not a regular file"),
        ("$INCLUDE /dev/zero".into(), "not a regular file"),
        ("$INCLUDE 1".into(), "more than 16 deep"),
        ("$INCLUDE 20\n".repeat(5000), "more than 4096 files"),
        (entity("d"), "includes itself"),
        (entity("fifo"), "not a regular file"),
        (entity("file:///dev/zero"), "not a regular file"),
        (entity("http://127.0.0.1/d.xml"), "not a URL"),
        ("<!DOCTYPE d [<!ENTITY e '&e;'>]><d>&e;</d>".into(), "entities expand"),
        (laughs(""), "entities expand"),
        (laughs(&"ha".repeat(1000)), "entities expand"),
        ("<d>".repeat(100_000), "not valid XML"),
    ] {
        let chain = (1..20).map(|n| (n.to_string(), format!("$INCLUDE {}", n + 1)));
        let all = Vec::from_iter(chain.chain([("20".into(), String::new()), ("d".into(), text)]));
        let files = Vec::from_iter(all.iter().map(|(name, text)| (&name[..], &text[..])));
        assert_refused(check(&["d"], &files, ""), wanted);
    }
}

#[test]
fn a_configuration_that_would_never_end_is_refused() {
    let folder = TempDir::new().unwrap();
    let fifo = folder.path().join("fifo");
    nix::unistd::mkfifo(&fifo, Mode::S_IRWXU).unwrap();
    for (file, wanted) in [(&*fifo, "nothing writes to"), (Path::new("/dev/zero"), "32MiB")] {
        let (code, process) = radiam(folder.path(), &["check", "-c", file.to_str().unwrap()]);
        assert_refused((code == Some(0), process.stderr()), wanted);
    }
}
