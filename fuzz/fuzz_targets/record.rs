//! A record from the spool: decoded, encoded again and translated.
#![no_main]

use radiam::radius::Packet;
use radiam::record::Record;
use radiam_fuzz::{default_plan, grammar, record, translate};

fn encoded(record: &Record) -> Vec<u8> {
    let mut bytes = Vec::new();
    record.encode(&mut bytes);
    bytes
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // The input is also tried as the optional fields after a sound record.
    let packet = [&[4, 1, 0, 30][..], &[0; 16], &[1, 4, 0xfc, b'a', 42, 6, 0, 0, 0, 1]].concat();
    let extended = [&encoded(&record(Packet::parse(&packet).unwrap())), data].concat();
    for bytes in [data, &extended] {
        let Some(record) = Record::decode(0, bytes) else { continue };
        let again = encoded(&record);
        assert_eq!(encoded(&Record::decode(0, &again).unwrap()), again);
        grammar::check_acr(&translate(default_plan(), &record).unwrap());
    }
});
