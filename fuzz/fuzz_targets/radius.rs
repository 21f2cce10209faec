//! A datagram through verification and the default mapping.
#![no_main]

use radiam::radius::verify::{Credentials, HmacField, verify};
use radiam::radius::{Packet, Secret};
use radiam_fuzz::{default_plan, grammar, record, translate};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let client = Credentials {
        secret: Secret::new("secret"),
        accept_zero_authenticator: true,
        require_message_authenticator: false,
        response_message_authenticator: Some(HmacField::Request),
    };
    // The fuzzer cannot guess an MD5 sum, so the input is also tried as a signed packet's body.
    let length = (20 + data.len() as u16).to_be_bytes();
    let mut signed = [&[4, 1], &length[..], &[0; 16], data].concat();
    client.secret.sign(&mut signed, &[0; 16]);
    for datagram in [data, &signed] {
        let Ok(verified) = verify(datagram, &client) else { continue };
        let response = Packet::parse(&verified.response).unwrap();
        assert!(client.secret.has_signed(response.bytes(), &verified.packet.authenticator()));

        let mut stored = Vec::new();
        verified.packet.copy_without_passwords(&mut stored);
        let record = record(Packet::parse(&stored).unwrap());
        grammar::check_acr(&translate(default_plan(), &record).unwrap());
    }
});
