//! The codec and the authenticators, against the independent `radius` crate.

use ::radius::core::avp::AVP;
use ::radius::core::code::Code;
use ::radius::core::packet::Packet as Theirs;
use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use proptest::collection::vec;
use proptest::prelude::*;

use super::authenticator::ZEROS;
use super::verify::{Credentials, Discard, HmacField, verify};
use super::{Packet, PacketWriter, Secret};

const SECRET: &[u8] = b"testing123";

type Attribute = (u8, Vec<u8>);

/// No Message-Authenticator, and many a Proxy-State and password.
fn any_attributes() -> impl Strategy<Value = Vec<Attribute>> {
    let kind = prop_oneof![0..80_u8, 81..=255_u8, Just(33), prop::sample::select(vec![2, 3, 69])];
    vec((kind, vec(any::<u8>(), 0..=253)), 0..15)
}

fn client(secret: &[u8]) -> Credentials {
    Credentials {
        secret: Secret::new(secret),
        accept_zero_authenticator: false,
        require_message_authenticator: false,
        response_message_authenticator: None,
    }
}

fn their_packet(code: Code, secret: &[u8], identifier: u8, attributes: &[Attribute]) -> Vec<u8> {
    let mut packet = Theirs::new_with_identifier(code, secret, identifier);
    packet.extend(attributes.iter().map(|(kind, value)| AVP::from_bytes(*kind, value)).collect());
    packet.encode().unwrap()
}

fn request(attributes: &[Attribute]) -> Vec<u8> {
    their_packet(Code::AccountingRequest, SECRET, 7, attributes)
}

fn attributes_of(bytes: &[u8]) -> Vec<Attribute> {
    Packet::parse(bytes).unwrap().attributes().map(|(kind, value)| (kind, value.into())).collect()
}

/// RFC 2869 §5.14, for a packet whose Message-Authenticator has its value at `value_at`.
fn hmac(packet: &[u8], field: &[u8], value_at: usize) -> Vec<u8> {
    let mut packet = packet.to_vec();
    packet[4..20].copy_from_slice(field);
    packet[value_at..value_at + 16].fill(0);
    let hmac = Hmac::<Md5>::new_from_slice(SECRET).unwrap().chain_update(packet);
    hmac.finalize().into_bytes().to_vec()
}

proptest! {
    #![proptest_config(crate::seeded_cases(300))]

    #[test]
    fn we_read_and_answer_their_requests_whatever_follows_the_length(
        secret in vec(any::<u8>(), 1..100),
        identifier: u8,
        attributes in any_attributes(),
        padding in vec(any::<u8>(), 0..8),
    ) {
        let request = their_packet(Code::AccountingRequest, &secret, identifier, &attributes);
        let datagram = [&request[..], &padding].concat();
        let verified = verify(&datagram, &client(&secret)).unwrap();
        prop_assert_eq!(verified.packet.bytes(), &request[..]);
        prop_assert_eq!(&attributes_of(&datagram), &attributes);

        let mut expected =
            Theirs::decode(&request, &secret).unwrap().make_response_packet(Code::AccountingResponse);
        for (kind, value) in attributes.iter().filter(|(kind, _)| *kind == 33) {
            expected.add(AVP::from_bytes(*kind, value));
        }
        prop_assert_eq!(verified.response.to_vec(), expected.encode().unwrap());
    }

    #[test]
    fn we_write_the_requests_that_they_write(attributes in any_attributes()) {
        let mut out = vec![0xee; 3];
        let mut writer = PacketWriter::new(&mut out, 4, 7);
        for (kind, value) in &attributes {
            writer.put(*kind, value);
        }
        Secret::new(SECRET).sign(writer.bytes_mut(), &ZEROS);
        prop_assert_eq!(&out[3..], &request(&attributes)[..]);
    }

    #[test]
    fn one_changed_bit_a_cut_or_another_secret_earns_silence(
        attributes in any_attributes(),
        at: prop::sample::Index,
        bit in 0..8_u8,
    ) {
        let mut bytes = request(&attributes);
        let at = at.index(bytes.len());
        prop_assert_eq!(verify(&bytes, &client(b"other")).err(), Some(Discard::BadAuthenticator));
        let cut = verify(&bytes[..at], &client(SECRET)).err();
        prop_assert!(matches!(cut, Some(Discard::Malformed(_))));
        bytes[at] ^= 1 << bit;
        prop_assert!(verify(&bytes, &client(SECRET)).is_err());
    }

    #[test]
    fn a_message_authenticator_is_verified_wherever_it_stands(
        mut attributes in any_attributes(),
        place: prop::sample::Index,
        wrong_byte in 0..16_usize,
    ) {
        let strict = Credentials { require_message_authenticator: true, ..client(SECRET) };
        let discard = |attributes: &[Attribute]| verify(&request(attributes), &strict).err();
        prop_assert_eq!(discard(&attributes), Some(Discard::NoMessageAuthenticator));

        let place = place.index(attributes.len() + 1);
        let value_at = request(&attributes[..place]).len() + 2;
        attributes.insert(place, (80, ZEROS.into()));
        attributes[place].1 = hmac(&request(&attributes), &ZEROS, value_at);
        prop_assert_eq!(discard(&attributes), None);
        attributes[place].1[wrong_byte] ^= 1;
        prop_assert_eq!(discard(&attributes), Some(Discard::BadMessageAuthenticator));
    }

    #[test]
    fn a_response_can_carry_a_message_authenticator_of_either_kind(attributes in any_attributes()) {
        let request = request(&attributes);
        for (kind, field) in [(HmacField::Zeros, &ZEROS[..]), (HmacField::Request, &request[4..20])] {
            let client = Credentials { response_message_authenticator: Some(kind), ..client(SECRET) };
            let response = verify(&request, &client).unwrap().response;
            prop_assert!(Theirs::is_authentic_response(&response, &request, SECRET));
            prop_assert_eq!(&attributes_of(&response)[0], &(80, hmac(&response, field, 22)));
        }
    }

    #[test]
    fn a_copy_loses_its_passwords_and_nothing_else(mut attributes in any_attributes()) {
        let request = request(&attributes);
        let verified = verify(&request, &client(SECRET)).unwrap();
        let mut copy = Vec::new();
        verified.packet.copy_without_passwords(&mut copy);
        attributes.retain(|(kind, _)| ![2, 3, 69, 70].contains(kind));
        prop_assert_eq!(attributes_of(&copy), attributes);
        prop_assert_eq!((&copy[..2], &copy[4..20]), (&request[..2], &request[4..20]));
        prop_assert_eq!(verified.has_password, copy.len() < request.len());
    }

    #[test]
    fn we_agree_on_which_framings_are_sound(body in vec(0..6_u8, 0..12)) {
        let bytes = [&[4, 1, 0, 20 + body.len() as u8][..], &ZEROS, &body].concat();
        prop_assert_eq!(Packet::parse(&bytes).is_ok(), Theirs::decode(&bytes, SECRET).is_ok());
    }
}

#[test]
fn a_zero_authenticator_needs_the_clients_option() {
    let mut bytes = request(&[(1, b"ann".into())]);
    bytes[4..20].fill(0);
    assert_eq!(verify(&bytes, &client(SECRET)).err(), Some(Discard::ZeroAuthenticator));
    let lenient = Credentials { accept_zero_authenticator: true, ..client(SECRET) };
    let response = verify(&bytes, &lenient).unwrap().response;
    assert!(Theirs::is_authentic_response(&response, &bytes, SECRET));
    bytes[4] = 1;
    assert_eq!(verify(&bytes, &lenient).err(), Some(Discard::BadAuthenticator));
}

#[test]
fn each_packet_that_is_not_for_us_has_its_reason() {
    for (code, attributes, discard) in [
        (Code::AccessRequest, vec![], Discard::AccessRequest),
        (Code::CoARequest, vec![], Discard::UnknownType(43)),
        (Code::StatusServer, vec![], Discard::NoMessageAuthenticator),
        (Code::AccountingRequest, vec![(80, vec![0; 15])], Discard::BadMessageAuthenticator),
    ] {
        let bytes = their_packet(code, SECRET, 1, &attributes);
        assert_eq!(verify(&bytes, &client(SECRET)).err(), Some(discard));
    }
}

#[test]
fn a_response_that_proxy_states_fill_goes_without_a_message_authenticator() {
    let mut attributes = vec![(33, vec![1; 253]); 15];
    attributes.push((33, vec![2; 249]));
    let client =
        Credentials { response_message_authenticator: Some(HmacField::Zeros), ..client(SECRET) };
    let response = verify(&request(&attributes), &client).unwrap().response;
    assert_eq!((response.len(), attributes_of(&response)), (4096, attributes));
}
