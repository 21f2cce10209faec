mod default;
mod extends;
mod file;
mod grammar;
mod language;
mod values;

use std::sync::{Arc, LazyLock};

use super::{DEFAULT_MAPPING, Envelope, NoAcr, Plan, Translator, compile};
use crate::diameter::base::Origin;
use crate::diameter::tests::wire::{self, Avp, Message};
use crate::dictionary::Dictionaries;
use crate::radius::Packet;
use crate::record::{Record, SessionId, Traits};

type Attribute = (u8, Vec<u8>);

fn bytes(kind: u8, value: impl AsRef<[u8]>) -> Attribute {
    (kind, value.as_ref().into())
}

fn integer(kind: u8, value: u32) -> Attribute {
    bytes(kind, value.to_be_bytes())
}

fn vendor_specific(vendor: u32, body: impl AsRef<[u8]>) -> Attribute {
    bytes(26, [&vendor.to_be_bytes(), body.as_ref()].concat())
}

fn unsigned64(code: u32, value: u64) -> Avp {
    wire::mandatory(code, value.to_be_bytes())
}

fn plan(text: &str) -> Arc<Plan> {
    Arc::new(compile("m.yaml", text, Dictionaries::builtin()).unwrap())
}

fn default_translator() -> Translator {
    static PLAN: LazyLock<Arc<Plan>> = LazyLock::new(|| plan(DEFAULT_MAPPING));
    Translator::new(PLAN.clone())
}

/// A record, and the circumstances in which it is sent.
#[derive(Clone, Debug)]
struct Case {
    attributes: Vec<Attribute>,
    session_id: SessionId<'static>,
    event_secs: u32,
    traits: Traits,
    held_secs: u32,
    is_retransmission: bool,
}

fn with_status(status: u32, attributes: &[Attribute]) -> Case {
    Case {
        attributes: [&[integer(40, status)], attributes].concat(),
        session_id: SessionId::Made { host: "gw.example.net" },
        event_secs: 1_700_000_000,
        traits: Traits::default(),
        held_secs: 0,
        is_retransmission: false,
    }
}

fn stop(attributes: &[Attribute]) -> Case {
    with_status(2, attributes)
}

impl Case {
    /// The ACR, and the count of unfit attributes.
    fn through(&self, translator: &mut Translator) -> Result<(Message, u32), NoAcr> {
        self.bytes(translator).map(|(acr, unfit)| (Message::decode(&acr), unfit))
    }

    fn bytes(&self, translator: &mut Translator) -> Result<(Vec<u8>, u32), NoAcr> {
        let mut packet = vec![0; 20];
        for (kind, value) in &self.attributes {
            packet.extend([*kind, u8::try_from(value.len() + 2).unwrap()]);
            packet.extend(value);
        }
        let length = packet.len() as u16;
        packet[2..4].copy_from_slice(&length.to_be_bytes());
        let record = Record {
            seq: 0,
            session_id: self.session_id,
            serial: (5 << 32) | 4_000_000_000,
            number: 17,
            end_to_end: 0xe2e,
            session_key: [0; 2],
            fingerprint: 0,
            arrival_wall_ms: 0,
            arrival_clock_ms: 0,
            event_secs: self.event_secs,
            source: ([127, 0, 0, 1], 1813).into(),
            client: "lab",
            packet: Packet::parse(&packet).unwrap(),
            traits: self.traits,
            deltas: &[],
        };
        let envelope = Envelope {
            is_from_nas: false,
            destination_host: None,
            supports_overload_control: false,
            origin: &Origin { host: "gw.example.net".into(), realm: "example.net".into() },
            destination_realm: b"example.com",
            hop_by_hop: 0xabc,
            is_retransmission: self.is_retransmission,
            held_secs: self.held_secs,
        };
        let mut out = b"earlier".to_vec();
        let outcome = translator.translate(&record, &envelope, &mut out);
        let acr = out.strip_prefix(b"earlier").unwrap();
        assert_eq!(outcome.is_err(), acr.is_empty());
        outcome.map(|unfit| (acr.into(), unfit))
    }

    /// By the default mapping, and checked against the standards' grammar.
    fn acr(&self) -> (Message, u32) {
        let (acr, unfit) = self.through(&mut default_translator()).unwrap();
        grammar::check_acr(&acr);
        (acr, unfit)
    }

    /// The AVPs of `acr` beyond those that every ACR has.
    fn avps_and_unfit(&self) -> (Vec<Avp>, u32) {
        let (mut acr, unfit) = self.acr();
        let is_own = |avp: &Avp| avp.vendor != 0 || ![55, 408].contains(&avp.code);
        (acr.avps.drain(7..).filter(is_own).collect(), unfit)
    }

    #[track_caller]
    fn avps(&self) -> Vec<Avp> {
        let (avps, unfit) = self.avps_and_unfit();
        assert_eq!(unfit, 0);
        avps
    }
}
