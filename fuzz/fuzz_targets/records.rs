//! A file of records in any format, through the dry run.
#![no_main]

use std::ops::ControlFlow;

use radiam::dictionary::Dictionaries;
use radiam::dry_run::{Arrival, DryRun, Outcome};
use radiam::formats::{Entry, Fault, Names, Reader};
use radiam::radius::Packet;
use radiam_fuzz::{default_plan, grammar, wire};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut dry_run = DryRun::new(default_plan());
    let mut each = |item: Result<Entry, Fault>| {
        if let Ok(entry) = item {
            let arrival = Arrival {
                packet: Packet::parse(entry.packet().bytes()).unwrap(),
                source: entry.source.unwrap_or(([127, 0, 0, 1], 1813).into()),
                client: "lab",
                policy: Default::default(),
                wall_ms: entry.wall_ms.unwrap_or(0),
            };
            dry_run.feed(arrival, |_, outcome| {
                if let Outcome::Sent { acr, .. } = outcome {
                    grammar::check_acr(&wire::Message::decode(acr));
                }
            });
        }
        ControlFlow::Continue(())
    };
    let names = Names { general: &Dictionaries::builtin().radius, of_mappings: Vec::new() };
    let _ = Reader::new(&names, None, &mut each).read(data);
});
