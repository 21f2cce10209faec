//! Running the examples of a mapping file through sessions and the plan, as the gateway would.

use std::net::Ipv4Addr;
use std::sync::Arc;

use super::Plan;
use crate::diameter::{Avp, Avps, Message};
use crate::dictionary::{DiameterDictionary, display};
use crate::dry_run::{Arrival, DryRun, Outcome};
use crate::input::FileError;
use crate::input::yaml::Node;
use crate::radius::Packet;
use crate::session::Policy;
use crate::text::printable;

/// 2025-01-01T00:00:00Z. The records of an example arrive a second apart from then on.
const FIRST_ARRIVAL_MS: u64 = 1_735_689_600_000;

pub struct Example {
    pub name: Option<String>,
    pub records: Vec<Sample>,
}

pub struct Sample {
    pub place: Place,
    pub packet: Vec<u8>,
    pub ending: Ending,
    pub expectations: Vec<Expectation>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Sent,
    LeftOut,
    Rejected,
    Duplicate,
}

impl Ending {
    pub const NAMES: [(&str, Self); 4] = [
        ("sent", Self::Sent),
        ("left_out", Self::LeftOut),
        ("rejected", Self::Rejected),
        ("duplicate", Self::Duplicate),
    ];

    fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

pub struct Expectation {
    pub place: Place,
    /// The vendor and code of each group on the way, and of the AVP.
    pub path: Vec<(u32, u32)>,
    /// Every occurrence in order: as it is written, and the data that it may stand for.
    pub values: Vec<(String, Vec<Vec<u8>>)>,
}

/// A line and key of a mapping file, as an error that lacks its cause.
pub struct Place(FileError);

impl Place {
    pub fn of(node: &Node) -> Self {
        Self(node.error(""))
    }

    fn error(&self, cause: &str) -> FileError {
        FileError { message: format!("{}{cause}", self.0.message), ..self.0.clone() }
    }
}

/// How many examples the plan has, or every way in which they fail.
pub fn run_examples(
    plan: &Arc<Plan>,
    dictionary: &DiameterDictionary,
) -> Result<usize, Vec<FileError>> {
    let examples = plan.examples.as_ref().map_err(|error| vec![error.clone()])?;
    let mut failures = Vec::new();
    for example in examples {
        let name =
            example.name.as_ref().map(|name| format!(" (in \"{}\")", printable(name.as_bytes())));
        let mut fail = |place: &Place, expected: &str, found: &str| {
            let name = name.as_deref().unwrap_or_default();
            failures.push(place.error(&format!("expected {expected}, found {found}{name}")));
        };
        let mut run = DryRun::new(plan.clone());
        for (sample, wall_ms) in example.records.iter().zip((FIRST_ARRIVAL_MS..).step_by(1000)) {
            let (ending, detail) = feed(&mut run, sample, wall_ms);
            if ending != sample.ending {
                let reason = if ending == Ending::Rejected {
                    format!(": {}", printable(&detail))
                } else {
                    String::new()
                };
                fail(
                    &sample.place,
                    &format!("the outcome {}", sample.ending.name()),
                    &format!("{}{reason}", ending.name()),
                );
            } else if let Some(acr) = Message::parse(&detail) {
                for Expectation { place, path, values } in &sample.expectations {
                    let found = find(acr.avps(), path);
                    let mut pairs = values.iter().zip(&found);
                    if found.len() != values.len()
                        || !pairs.all(|((_, forms), avp)| forms.iter().any(|form| form == avp.data))
                    {
                        let expected =
                            listed(values.iter().map(|(text, _)| printable(text.as_bytes())));
                        fail(
                            place,
                            &expected,
                            &listed(found.iter().map(|avp| display::value_of(dictionary, *avp))),
                        );
                    }
                }
            }
        }
    }
    if failures.is_empty() { Ok(examples.len()) } else { Err(failures) }
}

/// With the ACR, or the reason for the rejection.
fn feed(run: &mut DryRun, sample: &Sample, wall_ms: u64) -> (Ending, Vec<u8>) {
    let mut result = (Ending::Duplicate, Vec::new());
    let Some(packet) = Packet::parsed_earlier(&sample.packet) else { return result };
    let source = (Ipv4Addr::new(192, 0, 2, 1), 1813).into();
    let arrival = Arrival { packet, source, client: "example", policy: Policy::default(), wall_ms };
    run.feed(arrival, |_, outcome| {
        result = match outcome {
            Outcome::Sent { acr, .. } => (Ending::Sent, acr.into()),
            Outcome::LeftOut => (Ending::LeftOut, Vec::new()),
            Outcome::Rejected(reason) => (Ending::Rejected, reason.into()),
        }
    });
    result
}

fn find<'a>(avps: Avps<'a>, path: &[(u32, u32)]) -> Vec<Avp<'a>> {
    let here = avps.filter(|avp| (avp.vendor, avp.code) == path[0]);
    match &path[1..] {
        [] => here.collect(),
        rest => here.flat_map(|group| find(group.members(), rest)).collect(),
    }
}

fn listed(values: impl Iterator<Item = String>) -> String {
    match &Vec::from_iter(values)[..] {
        [] => "none".into(),
        [one] => one.clone(),
        several => format!("[{}]", several.join(", ")),
    }
}
