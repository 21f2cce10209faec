//! The values that real equipment sends, through the default mapping.

use proptest::collection::vec;
use proptest::prelude::*;

use super::wire::{mandatory, number, of_vendor};
use super::*;

#[test]
fn absent_gigawords_are_zero_and_absent_counters_are_absent() {
    let avps = stop(&[integer(42, 5), integer(43, 0)]).avps();
    assert_eq!(avps, [unsigned64(363, 5), unsigned64(364, 0)]);
    assert_eq!(stop(&[]).avps(), []);
    assert_eq!(stop(&[integer(52, 1), integer(53, 1)]).avps(), []);
}

#[test]
fn inferred_wraps_take_the_place_of_gigawords() {
    let traits = Traits { gigawords: Some([2, 0]), ..Traits::default() };
    let avps = Case { traits, ..stop(&[integer(52, 0), integer(42, 5), integer(43, 6)]) }.avps();
    assert_eq!(avps, [unsigned64(363, 8_589_934_597), unsigned64(364, 6)]);
}

#[test]
fn swapping_moves_octets_gigawords_and_packets() {
    let counters = [integer(42, 1), integer(43, 2), integer(47, 3), integer(48, 4)];
    let expected = [
        unsigned64(363, 2),
        unsigned64(364, 4_294_967_297),
        unsigned64(365, 4),
        unsigned64(366, 3),
    ];
    let traits = Traits { is_swapped: true, ..Traits::default() };
    assert_eq!(
        Case { traits, ..stop(&[&counters[..], &[integer(52, 1)]].concat()) }.avps(),
        expected
    );
    let traits = Traits { gigawords: Some([1, 0]), ..traits };
    assert_eq!(Case { traits, ..stop(&counters) }.avps(), expected);
}

#[test]
fn the_timestamp_is_the_one_fixed_on_arrival() {
    for (attributes, unfit) in
        [(vec![], 0), (vec![integer(55, 86_400)], 0), (vec![bytes(55, "x")], 1)]
    {
        let (acr, counted) = Case { held_secs: 500, ..stop(&attributes) }.acr();
        assert_eq!((&acr.avps[7], counted), (&number(55, 3_908_988_800), unfit));
    }
}

#[test]
fn text_becomes_utf8_and_different_names_stay_different() {
    let (latin1, shift_jis) = (Some(encoding_rs::WINDOWS_1252), Some(encoding_rs::SHIFT_JIS));
    for (charset, sent, expected) in [
        (None, "Müller".as_bytes(), "Müller"),
        (None, b"M\xfcller", r"M\xFCller"),
        (None, b"M\xf6ller", r"M\xF6ller"),
        (None, br"M\xFCller", r"M\x5CxFCller"),
        (None, b"a\0b", r"a\x00b"),
        (latin1, b"M\xfcller", "Müller"),
        (latin1, b"a\0b\0", r"a\x00b"),
        (shift_jis, b"\x93\x8c", "東"),
        (shift_jis, b"\x93", r"\x93"),
    ] {
        let traits = Traits { charset, ..Traits::default() };
        let avps = Case { traits, ..stop(&[bytes(1, sent), bytes(25, sent)]) }.avps();
        assert_eq!(avps, [mandatory(1, expected), mandatory(25, sent)]);
    }
}

#[test]
fn trailing_nuls_leave_text_only() {
    let avps = stop(&[
        bytes(25, "b\0"),
        bytes(1, "ann\0\0"),
        bytes(25, "\0"),
        bytes(25, "a"),
        integer(5, 256),
        vendor_specific(9, b"\x01\x04x\0"),
    ])
    .avps();
    let classes = ["b\0", "\0", "a"].map(|class| mandatory(25, class));
    let expected = [&[mandatory(1, "ann")][..], &classes, &[number(5, 256), of_vendor(9, 1, "x")]];
    assert_eq!(avps, expected.concat());
}

#[test]
fn an_unfit_attribute_is_counted_and_costs_only_itself() {
    for unfit in [
        bytes(1, ""),
        bytes(1, "\0"),
        bytes(25, ""),
        bytes(200, ""),
        bytes(4, [10, 0, 0]),
        bytes(5, [0; 5]),
        bytes(41, [1]),
        bytes(42, [0; 8]),
        bytes(52, [1]),
        bytes(49, [1]),
        bytes(95, [0; 4]),
        bytes(96, [0; 4]),
        bytes(168, [0; 4]),
        bytes(97, [0]),
        bytes(97, [0, 64, 0x20]),
        bytes(123, [0; 19]),
        bytes(64, [0x20, 0, 0, 3]),
        bytes(64, [1, 3]),
        bytes(66, [1]),
        bytes(26, ""),
        vendor_specific(9, ""),
        vendor_specific(9, b"\x01\x02"),
        vendor_specific(9, b"\x01\x00"),
        vendor_specific(9, b"\x01\x03a\x01\x09b"),
        vendor_specific(0, b"\x01\x05eve"),
        vendor_specific(10415, b"\x03\x03\x01"),
        vendor_specific(24757, b"\x04\x05\x80wi"),
        bytes(241, [1]),
        bytes(245, [1, 0]),
    ] {
        let outcome = stop(&[unfit.clone(), bytes(1, "ann"), integer(42, 9)]).avps_and_unfit();
        assert_eq!(outcome, (vec![mandatory(1, "ann"), unsigned64(363, 9)], 1), "{unfit:?}");
    }
}

#[test]
fn passwords_are_not_forwarded_even_if_a_record_has_them() {
    assert_eq!(stop(&[2, 3, 69, 70].map(|kind| bytes(kind, [0x41; 17]))).avps(), []);
}

fn any_case() -> impl Strategy<Value = Case> {
    let byte = prop_oneof![0..3_u8, any::<u8>()];
    let value = prop_oneof![vec(byte.clone(), 4), vec(byte, 0..20)];
    let vendor = prop::sample::select(vec![0, 9, 429, 10415, 24757]);
    let attribute = prop_oneof![
        (any::<u8>(), value.clone()),
        (prop::sample::select(vec![42, 52, 64, 65, 66, 67, 81, 83, 245]), value.clone()),
        (vendor, 0..30_u8, value).prop_map(|(vendor, kind, value)| {
            vendor_specific(vendor, [&[kind, value.len() as u8 + 2], &value[..]].concat())
        }),
    ];
    (0..16_u32, vec(attribute, 0..40), 0..3_u32).prop_map(|(status, attributes, held_secs)| Case {
        held_secs,
        ..with_status(status, &attributes)
    })
}

proptest! {
    #![proptest_config(crate::seeded_cases(1000))]

    #[test]
    fn any_record_makes_a_valid_acr_that_owes_nothing_to_the_one_before(
        before in any_case(),
        case in any_case(),
    ) {
        let mut translator = default_translator();
        before.through(&mut translator).unwrap();
        prop_assert_eq!(case.through(&mut translator).unwrap(), case.acr());
    }
}
