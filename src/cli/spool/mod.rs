//! `radiam spool`.

mod filters;
mod print;
mod repair;

use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use super::{ConfigFile, Outcome};
use crate::config::{self, Config};
use crate::dictionary::Dictionaries;
use crate::formats::detail;
use crate::gateway::daemon::StartError;
use crate::input::suggestion;
use crate::record::Record;
use crate::spool::disk::Directory;
use crate::spool::filter::Filter;
use crate::spool::inventory::Inventory;
use crate::spool::names::Owner;
use crate::spool::rejected::Rejection;
use crate::spool::{self, OpenError, verify};
use filters::{Filters, State};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the rejected records and the pending ones
    List {
        #[command(flatten)]
        place: Place,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        filters: Filters,
    },
    /// Show one record: its identity, its attributes, and why it was rejected
    Show {
        /// The number that `list` gives it
        sequence: u64,
        #[command(flatten)]
        place: Place,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Write records to standard output, with all their attributes
    Export {
        #[command(flatten)]
        place: Place,
        #[arg(long, value_enum, default_value = "json")]
        format: Format,
        #[command(flatten)]
        filters: Filters,
    },
    /// Check the checksums of all files; exit 1 on damage
    Verify(ConfigFile),
    /// Send rejected records again, under the same identity and the mapping now in force
    Requeue(repair::Args),
    /// Give records up for good; the ledger counts them
    Discard {
        #[command(flatten)]
        args: repair::Args,
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
    /// List the records that were refused for good, each with the reason
    Rejected {
        #[command(flatten)]
        place: Place,
        /// Print one JSON object a line, with the RADIUS packet and the server's answer
        #[arg(long)]
        json: bool,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    /// One object a line
    Json,
    /// A FreeRADIUS detail file
    Detail,
}

#[derive(clap::Args)]
pub struct Place {
    #[command(flatten)]
    config: ConfigFile,
    /// The records of this entry of `copies`
    #[arg(long, value_name = "NAME")]
    copy: Option<String>,
}

/// One destination's records.
struct Source {
    dir: PathBuf,
    disk: Directory,
    owner: Owner,
    inventory: Inventory,
}

impl Source {
    fn open(place: &Place) -> Result<Self, Box<dyn Error>> {
        let dir = config::spool_dir(&place.config.path)?;
        let fail = |error: OpenError| StartError::Spool(dir.clone(), error);
        let disk = Directory::read_only(&dir).map_err(fail)?;
        let copy = place.copy.as_deref().filter(|name| *name != Owner::Main.name());
        let owner = copy.map_or(Owner::Main, |name| Owner::Copy(name.into()));
        let Some(inventory) = Inventory::take(&disk, &owner).map_err(fail)? else {
            let all = spool::inspect(&disk).map_err(fail)?.1;
            let hint = suggestion(owner.name(), all.iter().map(|(owner, _)| owner.name()));
            return Err(format!("the spool has no copy of this name{hint}").into());
        };
        Ok(Self { dir, disk, owner, inventory })
    }

    /// Visits the rejected records and then the pending ones, and returns how many.
    fn for_each(
        &self,
        state: Option<State>,
        filter: &Filter,
        mut visit: impl FnMut(&Record, Option<&Rejection>) -> io::Result<()>,
    ) -> io::Result<u64> {
        let mut count = 0;
        let mut offer = |record: &Record, rejection: Option<&Rejection>| {
            let is_taken = filter.takes(record, rejection);
            count += u64::from(is_taken);
            if is_taken { visit(record, rejection) } else { Ok(()) }
        };
        if state != Some(State::Pending) {
            self.inventory.for_each_rejected(|record, rejection| offer(record, Some(rejection)))?;
        }
        if state != Some(State::Rejected) && filter.result_code.is_none() {
            let unseen = self.inventory.for_each_pending(&self.disk, |own| offer(own, None))?;
            if unseen > 0 {
                let cause = "they have moved on meanwhile, or are damaged";
                writeln!(io::stderr(), "warning: {unseen} pending records were not read: {cause}")?;
            }
        }
        Ok(count)
    }
}

/// A mapping that is being mended must not keep anyone from the records.
fn whole_config(file: &Path) -> Option<Config> {
    let warn = |cause: &_| {
        _ = writeln!(io::stderr(), "warning: only the `spool` section is used: {cause}");
    };
    Config::load_without_secrets(file).inspect_err(warn).ok()
}

fn dictionaries(place: &Place) -> Arc<Dictionaries> {
    let config = whole_config(&place.config.path);
    config.map_or_else(|| Dictionaries::builtin().clone(), |config| config.dictionaries)
}

pub fn run(command: Command) -> Outcome {
    let out = &mut io::BufWriter::new(io::stdout().lock());
    match command {
        Command::Requeue(args) => return repair::requeue(args),
        Command::Discard { args, yes } => return repair::discard(args, yes),
        Command::Verify(file) => return run_verify(&file.path),
        Command::Rejected { place, json } => Source::open(&place)?
            .inventory
            .for_each_rejected(|record, rejection| print::rejected(record, rejection, json, out))?,
        Command::List { place, json, filters } => {
            let source = Source::open(&place)?;
            source.for_each(filters.state, &filters.filter(), |record, rejection| match json {
                true => print::json_line(&print::summary(record, rejection), out),
                false => print::line(record, rejection, out),
            })?;
        }
        Command::Export { place, format, filters } => {
            let (source, names) = (Source::open(&place)?, dictionaries(&place));
            source.for_each(
                filters.state,
                &filters.filter(),
                |record, rejection| match format {
                    Format::Json => print::json_line(&print::whole(record, rejection, &names), out),
                    Format::Detail => detail::write(&names.radius, record, out),
                },
            )?;
        }
        Command::Show { sequence, place, json } => {
            let (source, names) = (Source::open(&place)?, dictionaries(&place));
            let filter = Filter { sequences: vec![sequence..=sequence], ..Filter::default() };
            let mut show = |record: &Record, rejection: Option<&Rejection>| match json {
                true => print::json_line(&print::whole(record, rejection, &names), out),
                false => print::page(record, rejection, &names, out),
            };
            if source.for_each(Some(State::Rejected), &filter, &mut show)? == 0
                && source.for_each(Some(State::Pending), &filter, &mut show)? == 0
            {
                return Err(format!("record {sequence} is neither pending nor rejected").into());
            }
        }
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn run_verify(file: &Path) -> Outcome {
    let dir = config::spool_dir(file)?;
    let copies = whole_config(file).into_iter().flat_map(|config| config.copies);
    let copies = Vec::from_iter(copies.map(|copy| Owner::Copy(copy.name)));
    let report = Directory::read_only(&dir).and_then(|disk| verify::verify(&disk, &copies));
    let verify::Report { files, frames, damage } =
        report.map_err(|error| StartError::Spool(dir, error))?;
    let verdict = if damage.is_empty() { "no damage" } else { "the spool is damaged" };
    let lines = String::from_iter(damage.iter().map(|own| format!("{}: {}\n", own.file, own.what)));
    // A closed pipe must not turn damage into success.
    let _ = writeln!(io::stdout(), "{lines}{verdict}: {frames} sound frames in {files} files");
    Ok(if damage.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
