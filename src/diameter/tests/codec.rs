//! The reader, the writer and the framer, against the strict codec in `wire`.

use proptest::collection::vec;
use proptest::prelude::*;

use super::wire::{self, M, V};
use crate::diameter::framer::{Framer, FramingError};
use crate::diameter::writer::address_data;
use crate::diameter::{AvpHead, Avps, Header, Message, Writer, time_from_unix, time_to_unix};

fn any_avp() -> impl Strategy<Value = wire::Avp> {
    let vendor = prop_oneof![Just(0), any::<u32>()];
    (any::<u32>(), vendor, any::<bool>(), vec(any::<u8>(), 0..40)).prop_map(
        |(code, vendor, is_mandatory, data)| {
            let flags = (u8::from(vendor != 0) * V) | (u8::from(is_mandatory) * M);
            wire::Avp { code, flags, vendor, data }
        },
    )
}

fn any_message() -> impl Strategy<Value = wire::Message> {
    (0..16_u8, 0..1_u32 << 24, any::<[u32; 3]>(), vec(any_avp(), 0..8)).prop_map(
        |(flags, command, [application, hop_by_hop, end_to_end], avps)| wire::Message {
            flags: flags << 4,
            command,
            application,
            hop_by_hop,
            end_to_end,
            avps,
        },
    )
}

fn header(message: &wire::Message) -> Header {
    let &wire::Message { flags, command, application, hop_by_hop, end_to_end, .. } = message;
    Header { flags, command, application, hop_by_hop, end_to_end }
}

fn head(avp: &wire::Avp) -> AvpHead {
    AvpHead { code: avp.code, vendor: avp.vendor, is_mandatory: avp.flags & M != 0 }
}

fn put_all(writer: &mut Writer, avps: &[wire::Avp]) {
    for avp in avps {
        writer.put(head(avp), &avp.data);
    }
}

fn read(avps: Avps) -> Vec<wire::Avp> {
    avps.map(|a| wire::Avp { code: a.code, flags: a.flags, vendor: a.vendor, data: a.data.into() })
        .collect()
}

proptest! {
    #![proptest_config(crate::seeded_cases(500))]

    #[test]
    fn the_writer_appends_what_the_strict_codec_would(messages in vec(any_message(), 1..4)) {
        let mut out = Vec::new();
        for message in &messages {
            put_all(&mut Writer::new(&mut out, header(message)), &message.avps);
        }
        prop_assert_eq!(out, messages.iter().flat_map(wire::Message::encode).collect::<Vec<_>>());
    }

    #[test]
    fn a_group_counts_its_members_padding_and_a_cancelled_one_leaves_nothing(
        message in any_message(),
        outer in any_avp(),
    ) {
        let mut out = Vec::new();
        let mut writer = Writer::new(&mut out, header(&message));
        let kept = writer.begin_group(head(&outer));
        put_all(&mut writer, &message.avps);
        let cancelled = writer.begin_group(head(&outer));
        put_all(&mut writer, &message.avps);
        writer.cancel_group(cancelled);
        prop_assert_eq!(writer.has_members(&kept), !message.avps.is_empty());
        writer.end_group(kept);
        drop(writer);
        let avps = vec![wire::Avp { data: wire::encode_avps(&message.avps), ..outer }];
        prop_assert_eq!(out, wire::Message { avps, ..message }.encode());
    }

    #[test]
    fn the_reader_reads_what_the_strict_codec_wrote(message in any_message()) {
        let bytes = message.encode();
        let parsed = Message::parse(&bytes).unwrap();
        prop_assert_eq!(parsed.header, header(&message));
        prop_assert_eq!(read(parsed.avps()), message.avps);
    }

    #[test]
    fn a_wrong_avp_length_spoils_nothing_before_it(
        mut avps in vec(any_avp(), 1..6),
        length in prop_oneof![0..8_u32, 100..1_u32 << 24],
    ) {
        let mut bytes = wire::encode_avps(&avps);
        avps.pop();
        let at = wire::encode_avps(&avps).len() + 5;
        bytes[at..at + 3].copy_from_slice(&length.to_be_bytes()[1..]);
        prop_assert_eq!(read(Avps(&bytes)), avps);
    }

    #[test]
    fn the_framer_finds_the_messages_however_the_stream_is_cut(
        messages in vec(any_message(), 1..6),
        piece_bytes in 1..200_usize,
    ) {
        let stream: Vec<_> = messages.iter().flat_map(wire::Message::encode).collect();
        let (mut framer, mut found) = (Framer::default(), Vec::new());
        for piece in stream.chunks(piece_bytes) {
            framer.push(piece);
            while let Some(bytes) = framer.next_message().unwrap() {
                found.push(wire::Message::decode(&bytes));
            }
        }
        prop_assert_eq!(found, messages);
    }

    #[test]
    fn times_until_2104_come_back(unix_secs in 0..4_233_462_144_u32) {
        prop_assert_eq!(time_to_unix(time_from_unix(unix_secs)), i64::from(unix_secs));
    }
}

#[test]
fn time_wraps_in_2036() {
    assert_eq!(time_from_unix(0), 0x83AA_7E80);
    assert_eq!(crate::time::format_utc(time_to_unix(0)), "2036-02-07T06:28:16Z");
    assert_eq!(time_from_unix(2_085_978_497), 1);
}

#[test]
fn an_address_starts_with_its_family() {
    assert_eq!(address_data([192, 0, 2, 1].into()), [0, 1, 192, 0, 2, 1]);
    assert_eq!(address_data([7_u8; 16].into()), [&[0, 2][..], &[7; 16]].concat());
}

#[test]
fn the_framer_judges_a_length_before_the_message_arrives() {
    let judge = |first_word: u32| {
        let mut framer = Framer::default();
        framer.push(&first_word.to_be_bytes());
        framer.next_message().err()
    };
    assert_eq!(judge(0x0100_0013), Some(FramingError::Length(19)));
    assert_eq!(judge(0x0100_0014), None);
    assert_eq!(judge(0x0104_0000), None);
    assert_eq!(judge(0x0104_0001), Some(FramingError::Length(262_145)));
    assert_eq!(judge(u32::from_be_bytes(*b"HTTP")), Some(FramingError::Version(b'H')));
}

#[test]
fn the_result_is_the_result_code_or_else_the_experimental_one() {
    let describe = |avps: &[wire::Avp]| {
        let bytes = [&[0; 20][..], &wire::encode_avps(avps)].concat();
        Message::parse(&bytes).unwrap().describe_result()
    };
    let experimental = wire::group(297, &[wire::number(266, 10415), wire::number(298, 5030)]);
    assert_eq!(describe(std::slice::from_ref(&experimental)), "5030");
    assert_eq!(describe(&[experimental, wire::number(268, 2001)]), "2001 DIAMETER_SUCCESS");
    assert_eq!(describe(&[wire::of_vendor(9, 268, 2001_u32.to_be_bytes())]), "no Result-Code");
    assert_eq!(describe(&[wire::mandatory(268, [7, 209])]), "no Result-Code");
    assert_eq!(
        describe(&[wire::number(268, 3004), wire::optional(281, "busy\n")]),
        r"3004 DIAMETER_TOO_BUSY (busy\n)"
    );
}
