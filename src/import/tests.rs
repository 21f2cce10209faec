use proptest::prelude::*;

use super::*;
use crate::input::yaml::Document;
use crate::text::from_hex;

/// The name, the addresses and other keys, and the secret of each client, as YAML reads them.
fn clients(imported: &Imported) -> Vec<(String, Vec<u8>)> {
    let document = Document::decode("out", imported.yaml.as_bytes()).unwrap();
    let list = document.root().fields(&["clients"]).unwrap().require("clients").unwrap().items();
    Vec::from_iter(list.iter().map(|client| {
        let (mut words, mut secret) = (Vec::new(), Vec::new());
        for (key, value) in client.entries().unwrap() {
            match key {
                "secret" => secret = value.secret().unwrap().into(),
                "secret_hex" => secret = from_hex(value.text().unwrap()).unwrap(),
                _ => words.extend(value.items().iter().map(|item| item.text().unwrap())),
            }
        }
        (words.join(" "), secret)
    }))
}

/// `remarks` has the line and a part of each remark. None may have the word `hunter`.
#[track_caller]
fn assert_imports(input: &[u8], wanted: &[(&str, &[u8])], remarks: &[(usize, &str)]) {
    let imported = import(Path::new("f"), input, None).unwrap();
    let said = format!("{:#?}", imported.remarks);
    let wanted = Vec::from_iter(wanted.iter().map(|&(rest, secret)| (rest.into(), secret.into())));
    assert_eq!(clients(&imported), wanted, "{said}");
    assert_eq!(imported.remarks.len(), remarks.len(), "{said}");
    for (remark, (line, part)) in imported.remarks.iter().zip(remarks) {
        assert!(remark.line == Some(*line) && remark.message.contains(part), "{remark}: {said}");
    }
    assert!(!said.contains("hunter"), "{said}");
}

/// The secrets are those that `freeradius -CXx` 3.2.1 prints for these lines.
#[test]
fn freeradius_values_are_read_as_freeradius_reads_them() {
    for (written, secret) in [
        ("007", "007"),
        (r#""a\"b\\c\qd\te\101\'f${v}%{x}\${v}""#, r#"a"b\\c\qd\te\101\'fval%{x}\val"#),
        (r#"'a\'b\\c\"${v}'"#, r#"a'b\\c\"${v}"#),
        (r#"a\\b\n#c$d"e${sec.x}"#, r#"a\\b\n#c$d"edeep"#),
        ("\"ab\\\n   cd\"", "ab   cd"),
        ("ab;", "ab;"),
        ("ab=c{d}e #f", "ab=c{d}e"),
        (r#""a\\""#, r"a\\"),
        ("\"${.:name}-${.:instance}-${.ipaddr}-${ipaddr}-${..v}\"", "client-a-::1-::1-val"),
        ("${later}", "5"),
    ] {
        let text = format!(
            "v = val\nsec {{\n x = deep\n}}\nclient a {{\n ipaddr = ::1\n secret = {written}\n}}\nlater = 5"
        );
        assert_imports(text.as_bytes(), &[("a ::1", secret.as_bytes())], &[]);
    }
}

#[test]
fn freeradius_entries_old_and_new_and_broken() {
    let text = b"client 10.1/16 {\n secret = a\n shortname = old\n nastype = cisco\n}
client b { ipaddr = 10.2.0.9, netmask = 24, secret = \"b\xe9\", proto = tcp }
client c {\n ipaddr = nas.example.net\n secret = hunter\n}
client d {\n ipaddr = 10.4.0.1\n secret = hunter two\n}
client e {\n ipaddr = 10.5.0.1\n secret = hunter
client old {\n ipv6addr = *\n $template t\n hunter = 1\n}
clients own {\n client g {\n ipaddr = 10.1.0.0/16\n secret = hunter\n }\n}
client h { ipaddr = 10.8.0.1, secret = ${hunter} }
client i { ipaddr = 10.9.0.1, secret = \"${secret}${secret}\" }
client j { ipaddr = 10.10.0.1, secret = ${client[old].hunter} }
templates {\n t {\n secret = f\n }\n}";
    let wanted: [(_, &[u8]); 4] = [
        ("old 10.1.0.0/16", b"a"),
        ("b 10.2.0.0/24 tcp", b"b\xe9"),
        ("old-2 ::/0", b"f"),
        ("j 10.10.0.1", b"1"),
    ];
    let remarks = [
        (4, "`nastype`"),
        (6, "listen_tcp"),
        (6, "not UTF-8"),
        (8, "host name"),
        (13, "expected key = value"),
        (15, "`}` is missing"),
        (18, "name is changed"),
        (21, "unknown option"),
        (24, "client of all"),
        (24, "duplicate of an address of the entry at f:1"),
        (29, "not defined"),
        (30, "refers to itself"),
    ];
    assert_imports(text, &wanted, &remarks);
}

#[test]
fn radsecproxy_takes_the_first_match_and_we_the_longest() {
    let text = br#"client 10.0.0.1 {
  type udp
  secret #a%20b%zz%00%
}
Client wide {
  Host 10.0.0.0/8
  Host [2001:db8::]/32
  Host hunter.example.net
  Type = UDP
  Secret 'b "c\'
  rewriteIn x
}
client 10.0.0.2 {
  type udp
  secret hunter
}
client 10.0.0.2 {
  type tls
}
client 0.0.0.0/0 {
  type tls
  MatchCertificateAttribute SubjectAltName:DNS:/^a\.example\.net$/
}
client 0.0.0.0/0 {
  type tls
  MatchCertificateAttribute SubjectAltName:DNS:/^.*\.example\.net$/
}
client 10.0.0.3 {
  type dtls
}
client 192.0.2.1 {
  type udp
  secret hunter two
}"#;
    let wanted: [(_, &[u8]); 4] = [
        ("10.0.0.1 10.0.0.1", b"#a b%zz\0%"),
        ("wide 10.0.0.0/8 2001:db8::/32", br#"b "c\"#),
        ("10.0.0.2 10.0.0.2 tls 10.0.0.2", b""),
        ("0.0.0.0/0 0.0.0.0/0 tls a.example.net", b""),
    ];
    let remarks = [
        (8, "host name"),
        (11, "`RewriteIn`"),
        (13, "shadowed by the entry at f:5"),
        (17, "`radius.tls` in the configuration (and at 1 more)"),
        (26, "not one name"),
        (29, "DTLS"),
        (33, "one value"),
    ];
    assert_imports(text, &wanted, &remarks);
}

#[test]
fn rgw_secrets_are_text_or_hex() {
    let text = br#"RGWX = "extensions/acct.rgwx" : acct; # nas = 10.0.0.9 / "x";
nas = 192.168.100.1 / "a;#\" ; PXY = fe00::1[1812] /
   73 65 # half
   0 a;
cli = 10.0.0.1 / "hunter"
nas = 10.0.0.2 / "hunter;
nas = 10.0.0.3 / "007";"#;
    let wanted: [(_, &[u8]); 3] = [
        ("192.168.100.1 192.168.100.1", br"a;#\"),
        ("fe00::1 fe00::1", b"se\0\n"),
        ("10.0.0.3 10.0.0.3", b"007"),
    ];
    assert_imports(text, &wanted, &[(1, "plugins"), (2, "port"), (5, "`;`"), (6, "quote")]);
}

#[test]
fn a_csv_is_the_same_in_any_dialect() {
    let wanted: [(_, &[u8]); 2] = [("Zürich 10.0.0.1", b"007"), ("b 10.1.0.0/16", b"a,;\" b")];
    for text in [
        "10.0.0.1,007,Zürich\r\n10.1.0.0/16,\"a,;\"\" b\",b".as_bytes(),
        "\u{feff}sep=;\nName;Shared Secret;IP-Address\nZürich;007;10.0.0.1\n;;\nb;\"a,;\"\" b\";10.1.0.0/255.255.0.0\n".as_bytes(),
        "#address,name,secret\n10.0.0.1,Zürich,007\n10.1.0.0/16,b,\"a,;\"\" b\"".as_bytes(),
        "# The secret of each address\nip\tmask\tsecret\tname\n10.0.0.1\t\t007\tZürich\n10.1.0.0\t255.255.0.0\ta,;\" b\tb".as_bytes(),
        "# NASes\n10.0.0.1   007  Zürich\n  10.1.0.0/16 \"a,;\"\" b\"\tb \n".as_bytes(),
    ] {
        assert_imports(text, &wanted, &[]);
    }
    let text = "id\tnasname\tshortname\tsecret\tnote\n1\t10.0.0.1\tZürich\t007\t\"x\ny\"\n2\t10.1.0.0/16\tb\ta,;\" b";
    assert_imports(text.as_bytes(), &wanted, &[(2, "column 1 is not"), (2, "column 5 is not")]);
    assert_imports(b"10.0.0.1,007,Z\xfcrich", &wanted[..1], &[(1, "Windows-1252")]);
    let text = b"Client List\nname,ip,secret\nclient 1,10.0.0.1,{a}";
    assert_imports(text, &[("client 1 10.0.0.1", b"{a}")], &[(1, "above the header")]);
}

#[test]
fn what_a_table_lacks_or_hides_is_told() {
    let text = b"name,ip,secret\n--+--\nNULL,10.0.0.1,a\nb,10.0.0.2,NULL\nc,10.0.0.3,\\N\n#4,10.0.0.4,hunter";
    let remarks = [(4, "no secret"), (5, "no secret"), (6, "comment")];
    assert_imports(text, &[("10.0.0.1 10.0.0.1", b"a")], &remarks);
}

#[test]
fn a_bad_row_hides_no_other() {
    let text =
        b"nas.example.net,hunter\n10.0.0.1,\"hunter,a\n10.0.0.2,\"b\",b\n10.0.0.3,hun,ter,c\n\
                 10.0.0.4,,d\n10.0.0.256,hunter\n::ffff:10.0.0.2,hunter\n10.0.0.5, e ";
    let remarks = [
        (1, "host name"),
        (2, "quote"),
        (4, "columns"),
        (5, "no secret"),
        (6, "IP address"),
        (7, "duplicate"),
        (8, "kept"),
    ];
    assert_imports(text, &[("b 10.0.0.2", b"b"), ("10.0.0.5 10.0.0.5", b" e ")], &remarks);
    assert_imports(b"10.0.0.1, a, b", &[("b 10.0.0.1", b"a")], &[(1, "dropped")]);
}

proptest! {
    #![proptest_config(crate::seeded_cases(200))]
    #[test]
    fn any_secret_survives(secret in prop_oneof![
        prop::collection::vec(any::<u8>(), 1..20),
        "[ -~é\u{85}\u{a0}\u{2028}\u{feff}\u{fffd}]{1,20}".prop_map(String::into_bytes),
    ]) {
        let escaped = String::from_iter(secret.iter().map(|byte| format!("%{byte:02x}")));
        let text = format!("client 10.0.0.1 {{\ntype udp\nsecret {escaped}\n}}");
        let imported = import(Path::new("f"), text.as_bytes(), Some(Format::Radsecproxy)).unwrap();
        prop_assert_eq!(&clients(&imported)[0].1, &secret);
    }

    #[test]
    fn any_jumble_gives_a_list_or_an_error(parts in prop::collection::vec(prop::sample::select(vec![
        "client ", "10.0.0.1", " {", "}", "\n", "\n", " ", "secret", " = ", "\"", "'", "\\", "${", ".",
        "type udp", "nas", "/", ";", ",", "#", "é", "%", "sep=", "[", "address", "$ENV{", "\t",
    ]), 0..40)) {
        for format in <Format as clap::ValueEnum>::value_variants() {
            if let Ok(imported) = import(Path::new("f"), parts.concat().as_bytes(), Some(*format)) {
                prop_assert_eq!(clients(&imported).len(), imported.clients);
            }
        }
    }
}
