//! `radiam spool`.

use std::io::{self, Write};
use std::process::ExitCode;

use serde_json::json;

use super::{ConfigFile, Outcome};
use crate::config;
use crate::diameter::Message;
use crate::dictionary::Dictionaries;
use crate::dictionary::display::AvpTree;
use crate::gateway::daemon::StartError;
use crate::input::suggestion;
use crate::record::Record;
use crate::spool;
use crate::spool::disk::Directory;
use crate::spool::names::Owner;
use crate::spool::rejected::{self, Rejection};
use crate::text::hex;
use crate::time::format_utc;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the records that were refused for good, each with the reason
    Rejected {
        #[command(flatten)]
        config: ConfigFile,
        /// Print one JSON object a line, with the RADIUS packet and the server's answer
        #[arg(long)]
        json: bool,
        /// List those of this entry of `copies`
        #[arg(long, value_name = "NAME")]
        copy: Option<String>,
    },
}

pub fn run(Command::Rejected { config, json, copy }: Command) -> Outcome {
    let dir = config::Spool::load(&config.path)?.dir;
    let opened = Directory::read_only(&dir).and_then(|disk| Ok((spool::inspect(&disk)?.1, disk)));
    let (all, disk) = opened.map_err(|error| StartError::Spool(dir, error))?;
    let wanted = copy.as_deref().unwrap_or(Owner::Main.name());
    let Some((owner, progress)) = all.iter().find(|(owner, _)| owner.name() == wanted) else {
        let hint = suggestion(wanted, all.iter().map(|(owner, _)| owner.name()));
        return Err(format!("the spool has no copy of this name{hint}").into());
    };
    let mut out = io::BufWriter::new(io::stdout().lock());
    rejected::for_each(&disk, owner, 0..progress.rejected_bytes, |rejection| {
        print(&rejection, json, &mut out)
    })?;
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn print(rejection: &Rejection, is_json: bool, out: &mut impl Write) -> io::Result<()> {
    let Some(record) = Record::decode(rejection.seq, rejection.record) else { return Ok(()) };
    let [arrived, rejected] =
        [record.arrival_wall_ms, rejection.wall_ms].map(|ms| format_utc((ms / 1000) as i64));
    if !is_json {
        let (session, number) = (record.printable_session_id(), record.number);
        return writeln!(
            out,
            "{arrived} {} {session} #{number}: {}",
            record.client, rejection.reason
        );
    }
    let mut session_id = Vec::new();
    record.write_session_id(&mut session_id);
    let answer = Message::parse(rejection.answer);
    let line = json!({
        "sequence": record.seq,
        "arrived": arrived,
        "rejected": rejected,
        "client": record.client,
        "source": record.source,
        "session_id": String::from_utf8_lossy(&session_id),
        "record_number": record.number,
        "packet": format!("0x{}", hex(record.packet.bytes())),
        "reason": rejection.reason,
        "peer": Some(rejection.peer).filter(|peer| !peer.is_empty()),
        "result_code": answer.and_then(|answer| answer.result_code()),
        "answer": answer.map(|answer| AvpTree::new(&Dictionaries::builtin().diameter, &answer)),
    });
    writeln!(out, "{line}")
}
