//! `radiam reload`.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use super::Outcome;
use crate::admin::control::{self, Command};
use crate::config;
use crate::spool::disk::optional;

const PATIENCE: Duration = Duration::from_secs(60);

pub fn run(file: &Path) -> Outcome {
    let dir = config::spool_dir(file)?;
    let answer = optional(control::ask_once(&dir, &Command::Reload, PATIENCE))?.flatten();
    let answer = answer.ok_or_else(|| format!("no gateway runs on the spool {}", dir.display()))?;
    writeln!(io::stdout(), "reloaded {}", answer["file"].as_str().unwrap_or_default())?;
    Ok(ExitCode::SUCCESS)
}
