//! The `shmtimer` command. Each subcommand has a file, with its `Args` and its `run`.

#![forbid(unsafe_code)]

mod duration;
mod escape;
mod exit;
mod fired;
mod flags;
mod human;
mod key;
mod logging;
mod output;
mod session;
mod signals;
mod snapshot;
mod systemd;
mod time_of_day;
mod tips;

mod arm;
mod cancel;
mod check;
mod completions;
mod demo;
mod doctor;
mod free_slot;
mod list;
mod load;
mod man;
mod metrics;
mod primary;
mod remove;
mod resize;
mod status;
mod top;
mod watch;
mod worker;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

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
    Demo(demo::Args),
    Primary(primary::Args),
    Worker(worker::Args),
    Arm(arm::Args),
    Cancel(cancel::Args),
    Watch(watch::Args),
    List(list::Args),
    Load(load::Args),
    Status(status::Args),
    Top(top::Args),
    Metrics(metrics::Args),
    Doctor(doctor::Args),
    Check(check::Args),
    Resize(resize::Args),
    FreeSlot(free_slot::Args),
    Remove(remove::Args),
    Completions(completions::Args),
    Man(man::Args),
}

fn run(Cli { command, shared }: Cli) -> Result<()> {
    logging::start(shared.log_level()?);
    let location = || shared.location();
    match command {
        Command::Demo(args) => demo::run(args, &location()?),
        Command::Primary(args) => primary::run(args, &location()?),
        Command::Worker(args) => worker::run(args, &location()?),
        Command::Arm(args) => arm::run(args, &location()?),
        Command::Cancel(args) => cancel::run(args, &location()?),
        Command::Watch(args) => watch::run(args, &location()?),
        Command::List(args) => list::run(args, &location()?),
        Command::Load(args) => load::run(args, &location()?),
        Command::Status(args) => status::run(args, &location()?),
        Command::Top(args) => top::run(args, &location()?),
        Command::Metrics(args) => metrics::run(args, &location()?),
        Command::Doctor(args) => doctor::run(args, &location()?),
        Command::Check(args) => check::run(args, &location()?),
        Command::Resize(args) => resize::run(args, &location()?),
        Command::FreeSlot(args) => free_slot::run(args, &location()?),
        Command::Remove(args) => remove::run(args, &location()?),
        Command::Completions(args) => completions::run(args, Cli::command()),
        Command::Man(args) => man::run(args, Cli::command()),
    }
}

fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|error| tips::add(error).exit());
    // A daemon that has failed must exit, so that it can be started again.
    let is_daemon = matches!(cli.command, Command::Primary(_));
    exit::conclude(run(cli), if is_daemon { logging::relay_stderr } else { logging::write_stderr })
}
