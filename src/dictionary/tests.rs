use super::*;
use crate::diameter::AvpHead;
use crate::radius::nested::VendorFormat;

#[test]
fn a_radius_dictionary_names_standard_vendor_and_extended_attributes() {
    let text = "ATTRIBUTE Plain 0x40 integer encrypt=0,has_tag # a comment
VALUE plain One 1
ATTRIBUTE Long 245.3 octets[4]
VENDOR Acme 99 format=2,1,c
BEGIN-VENDOR Acme
ATTRIBUTE Wide 300 short
END-VENDOR Acme
BEGIN-VENDOR Acme format=Extended-Vendor-Specific-2
ATTRIBUTE Deep 7 string
END-VENDOR Acme";
    let mut dictionary = RadiusDictionary::default();
    dictionary.read("d", text).unwrap();
    let read: Vec<_> = dictionary.attributes().map(|a| (a.id, a.data_type, a.has_tag)).collect();
    let extended = |outer, vendor, kind| AttributeId::Extended { outer, vendor, kind };
    let expected = [
        (AttributeId::Standard(64), AttributeType::Unsigned(4), true),
        (extended(245, 0, 3), AttributeType::FixedOctets(4), false),
        (AttributeId::Vendor { vendor: 99, kind: 300 }, AttributeType::Unsigned(2), false),
        (extended(242, 99, 7), AttributeType::Text, false),
    ];
    assert_eq!(read, expected);
    assert_eq!(dictionary.by_name("PLAIN").unwrap().values.number("one"), Some(1));
    let format = VendorFormat { type_bytes: 2, length_bytes: 1, has_continuation: true };
    assert_eq!(dictionary.vendor_formats()[&99], format);
}

#[test]
fn a_faulty_radius_line_is_named_and_defines_nothing() {
    for (line, message) in [
        ("ATTRIBUTE A 1 string Acme", "unknown flag or vendor `Acme`"),
        ("ATTRIBUTE A 1 text", "unknown type `text`"),
        ("ALIAS A B", "unknown attribute `B`"),
        ("BEGIN-VENDOR A", "unknown vendor `A`"),
        ("VENDOR A 1 format=3,1", "expected format=1|2|4,0|1|2[,c]"),
    ] {
        let mut dictionary = RadiusDictionary::default();
        let error = dictionary.read("d", &format!("\n{line}")).unwrap_err();
        assert_eq!(error.to_string(), format!("d:2: {message}"));
        assert!(dictionary.by_name("A").is_none());
    }
}

#[test]
fn a_diameter_dictionary_gives_vendor_flags_and_values() {
    let text = r#"<dictionary><vendor vendor-id="Acme" code="99"/>
<avp name="Mood" code="7" vendor-id="Acme" mandatory="must">
<type type-name="Enumerated"/><enum name="LOW" code="-1"/></avp></dictionary>"#;
    let mut dictionary = DiameterDictionary::default();
    dictionary.read("d", text).unwrap();
    let avp = dictionary.by_name("mood").unwrap();
    assert_eq!(avp.head, AvpHead { code: 7, vendor: 99, is_mandatory: true });
    assert_eq!((avp.data_type, avp.values.name(-1)), (AvpType::Integer32, Some("LOW")));
    assert!(dictionary.by_code(99, 7).is_some() && dictionary.by_code(0, 7).is_none());
}

#[test]
fn a_faulty_avp_is_named_with_its_line() {
    for (avp, message) in [
        (r#"<avp name="A" code="x"><grouped/></avp>"#, "expected a number as `code`"),
        (r#"<avp name="A" code="1"/>"#, "<avp> needs <type> or <grouped>"),
        (r#"<avp name="A" code="1" vendor-id="B"/>"#, "unknown vendor `B`"),
        (r#"<avp code="1"><grouped/></avp>"#, "<avp> lacks `name`"),
    ] {
        let text = format!("<dictionary>\n{avp}</dictionary>");
        let error = DiameterDictionary::default().read("d", &text).unwrap_err();
        assert_eq!(error.to_string(), format!("d:2: {message}"));
    }
}

#[test]
fn the_built_in_definitions_stand_and_otherwise_the_last_file_decides() {
    let Dictionaries { mut radius, mut diameter } = Dictionaries::parse_builtin().unwrap();
    assert_eq!(radius.warnings.0.len() + diameter.warnings.0.len(), 0);
    let first = "ATTRIBUTE Own 200 string\nATTRIBUTE Key 201 string encrypt=3\n\
                 ATTRIBUTE Class 202 integer\nVALUE Service-Type Site-Login 1\n\
                 VENDOR Cisco 9 format=2,2\nVENDOR Starent 8164 format=1,1";
    radius.read("1", first).unwrap();
    assert_eq!(Vec::from_iter(radius.encrypted()), [AttributeId::Standard(201)]);
    radius.read("2", "ATTRIBUTE own 201 date").unwrap();
    assert_eq!(radius.encrypted().count(), 0);
    let id = |name| radius.by_name(name).unwrap().id;
    assert_eq!([id("Own"), id("Class")], [201, 25].map(AttributeId::Standard));
    let values = &radius.by_name("Service-Type").unwrap().values;
    assert!(values.number("Site-Login") == Some(1) && values.name(1) != Some("Site-Login"));
    let formats = radius.vendor_formats();
    assert!(!formats.contains_key(&9) && formats[&8164] == VendorFormat::default());

    let avp = |name, code, vendor| {
        format!("<avp name='{name}' code='{code}' vendor-id='{vendor}'><grouped/></avp>")
    };
    let first = avp("Own", 7001, "None") + &avp("Own", 7002, "TGPP") + &avp("Class", 7003, "TGPP");
    diameter.read("1", &first).unwrap();
    let codes = |diameter: &DiameterDictionary| {
        ["Own", "TGPP:Own", "Class", "tgpp:class"].map(|n| diameter.by_name(n).unwrap().head.code)
    };
    assert_eq!(codes(&diameter), [7001, 7002, 25, 7003]);
    diameter.read("2", &avp("Own", 7004, "None")).unwrap();
    assert_eq!(codes(&diameter), [7004, 7002, 25, 7003]);
}
