//! A trace's events, decoded into lines for the control socket.

use std::fmt::{self, Write};
use std::net::SocketAddr;

use serde::Serialize;
use serde_json::json;

use super::attributes::{self, Attribute};
use super::secrets::Secrets;
use super::{Event, Wire};
use crate::config::Config;
use crate::diameter::Message;
use crate::diameter::codes::flag;
use crate::dictionary::display::AvpTree;
use crate::formats::Names;
use crate::radius::Packet;
use crate::text::one_line;

#[derive(Serialize)]
struct Shown<'a> {
    time: String,
    event: &'a str,
    client: Option<&'a str>,
    source: Option<SocketAddr>,
    outcome: Option<&'a str>,
    session_id: Option<&'a str>,
    record_number: Option<u32>,
    made_up: Option<bool>,
    destination: Option<&'a str>,
    peer: Option<&'a str>,
    reason: Option<&'a str>,
    flags: Option<String>,
    result_code: Option<u32>,
    attributes: Option<Vec<Attribute>>,
    #[serde(flatten)]
    avps: Option<AvpTree<'a>>,
}

impl<'a> Shown<'a> {
    fn new(event: &'a Event, config: &'a Config, names: &Names, secrets: &Secrets) -> Self {
        let (packet, message) = match &event.message {
            Some(Wire::Radius(bytes)) => (Packet::parsed_earlier(bytes), None),
            Some(Wire::Diameter(bytes)) => (None, Message::parse(bytes)),
            None => (None, None),
        };
        let time = jiff::Timestamp::from_millisecond(event.wall_ms as i64).unwrap_or_default();
        let bits = [flag::REQUEST, flag::PROXIABLE, flag::ERROR, flag::RETRANSMITTED];
        Self {
            time: format!("{time:.3}"),
            event: event.kind,
            client: event.client.as_deref(),
            source: event.source,
            outcome: event.outcome,
            session_id: event.session_id.as_deref(),
            record_number: event.record_number,
            made_up: event.is_made_up.then_some(true),
            destination: event.destination.as_deref(),
            peer: event.peer.as_deref(),
            reason: event.reason.as_deref(),
            flags: message.map(|message| {
                let set = "RPET".chars().zip(bits).filter(|(_, bit)| message.header.has(*bit));
                set.map(|(letter, _)| letter).collect()
            }),
            result_code: message.and_then(|message| message.result_code()),
            attributes: packet.map(|packet| attributes::decode(packet, names, secrets)),
            avps: message.map(|message| {
                let mut tree = AvpTree::new(&config.dictionaries.diameter, &message);
                tree.hide(&|vendor, code, name, text| secrets.has_avp(vendor, code, name, text));
                tree
            }),
        }
    }
}

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut head = format!("{} {}", self.time, self.event);
        let words = [
            ("outcome", self.outcome.map(str::to_owned)),
            ("client", self.client.map(str::to_owned)),
            ("source", self.source.map(|source| source.to_string())),
            ("destination", self.destination.map(str::to_owned)),
            ("peer", self.peer.map(str::to_owned)),
            ("session", self.session_id.map(str::to_owned)),
            ("number", self.record_number.map(|number| number.to_string())),
            ("made_up", self.made_up.map(|yes| yes.to_string())),
            ("flags", self.flags.clone()),
        ];
        for (key, value) in words {
            value.map_or(Ok(()), |value| write!(head, " {key}={value}"))?;
        }
        self.reason.map_or(Ok(()), |reason| write!(head, ": {reason}"))?;
        writeln!(f, "{}", one_line(&head))?;
        self.attributes.iter().flatten().try_for_each(|attribute| write!(f, "{attribute}"))?;
        self.avps.iter().try_for_each(|avps| write!(f, "{avps}"))
    }
}

/// A JSON value a line: the event itself, or else a string with its text.
pub fn lines(events: &[Event], config: &Config, is_json: bool) -> String {
    let of_mappings = config.mappings.values().map(|plan| &plan.dictionary).collect();
    let names = Names { general: &config.dictionaries.radius, of_mappings };
    let secrets = Secrets::new(&names);
    let mut out = String::new();
    for event in events {
        let shown = Shown::new(event, config, &names, &secrets);
        let mut line = if is_json { json!(shown) } else { json!(shown.to_string()) };
        if let Some(object) = line.as_object_mut() {
            object.retain(|_, value| !value.is_null());
        }
        let _ = writeln!(out, "{line}");
        let (time, count) = (&shown.time, event.missed_after);
        let missed = match count {
            0 => continue,
            _ if is_json => json!({"time": time, "event": "missed", "count": count}),
            _ => json!(format!("{time} missed {count} events, as they were read too slowly\n")),
        };
        let _ = writeln!(out, "{missed}");
    }
    out
}
