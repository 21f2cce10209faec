use std::process::ExitCode;

use clap::Parser;
use radiam::cli::{load, sink};

#[derive(Parser)]
#[command(name = "radiam", version)]
enum Command {
    Sink(sink::Args),
    Load(load::Args),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Sink(args) => sink::run(args),
        Command::Load(args) => load::run(args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}
