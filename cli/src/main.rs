//! The `shmtimer` command. Each subcommand has a file, with its `Args` and its `run`.

#![forbid(unsafe_code)]

mod duration;
mod exit;
mod flags;
mod human;
mod logging;
mod output;
mod signals;
mod snapshot;

mod doctor;
mod metrics;
mod primary;
mod status;
mod top;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

/// Shared-memory timers for cooperating processes
#[derive(Parser)]
#[command(name = "shmtimer", version, max_term_width = 100)]
#[command(after_help = "New here? Try `shmtimer demo`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    shared: flags::Shared,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is only ever one")]
enum Command {
    Primary(primary::Args),
    Status(status::Args),
    Top(top::Args),
    Metrics(metrics::Args),
    Doctor(doctor::Args),
}

fn run(Cli { command, shared }: Cli) -> Result<()> {
    logging::start(shared.log_level()?);
    let location = || shared.location();
    match command {
        Command::Primary(args) => primary::run(args, &location()?),
        Command::Status(args) => status::run(args, &location()?),
        Command::Top(args) => top::run(args, &location()?),
        Command::Metrics(args) => metrics::run(args, &location()?),
        Command::Doctor(args) => doctor::run(args, &location()?),
    }
}

fn main() -> ExitCode {
    exit::conclude(run(Cli::parse()))
}
