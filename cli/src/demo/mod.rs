//! `shmtimer demo`: four worker processes arm timers, each on its own list of one slot, and one
//! service core fires them all. Every timer is accounted for.

mod ledger;
mod player;

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use std::{env, process, thread};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use shmtimer::Location;
use shmtimer_primary::{PrimaryOptions, Stopped};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::ledger::Ledger;
use self::player::{Note, PLAYERS, Player};
use crate::flags::command;
use crate::output::outln;
use crate::primary::describe;
use crate::signals::Interrupt;

const CAPACITY: u32 = 10_000;
/// The demo fails if the workers say nothing for this long.
const PATIENCE: Duration = Duration::from_secs(20);
const INTERRUPT_CHECK: Duration = Duration::from_millis(20);

/// Show one service core firing the timers of four processes, on a private prefix
///
/// It starts a primary and four workers, each arming on its own lcore's list of one served slot.
/// It checks that every timer was delivered once, from the right list, to the right process and
/// never early, and cleans up. It takes a few seconds and needs no root.
#[derive(clap::Args)]
pub struct Args {
    /// Be one of the workers
    #[arg(long, hide = true)]
    player: Option<Player>,
}

/// What a worker has said, or `None` once it has ended.
type Heard = (Player, Option<Note>);

pub fn run(args: Args, location: &Location) -> Result<()> {
    if let Some(player) = args.player {
        return player.play(location);
    }
    let prefix = format!("demo-{}-{:04x}", process::id(), fastrand::u16(..));
    let location = Location::in_dir(location.runtime_dir(), &prefix)?;
    // Nobody would come back for a segment with this name, so a closed terminal counts too.
    let interrupt = Interrupt::catch_these(&[SIGINT, SIGTERM, SIGHUP])?;
    let primary = PrimaryOptions::new().max_timers(CAPACITY).start(&location)?;
    outln!("primary (pid {}) {}", process::id(), describe(&primary))?;

    let (sender, notes) = mpsc::channel();
    let start = |player| Worker::start(player, &location, sender.clone());
    let workers = PLAYERS.into_iter().map(start).collect::<Result<Vec<_>>>()?;
    let ledger = follow(&notes, &interrupt).or_else(|error| interrupt.check().and(Err(error)))?;
    outln!("\n{ledger}")?;
    ledger.verify()?;
    let ((slot, lists), service) = (ledger.lists()?, primary.service_lcores());
    outln!("one service core, lcore {service}, fired lists {lists} of served slot {slot}")?;

    drop(workers);
    let stopped = primary.stop();
    ensure!(
        stopped == Stopped::Removed,
        "the segment stays; run {}",
        command("remove --force", &location)
    );
    outln!("ok: every timer was delivered once or cancelled, none early; the segment is removed")
}

/// Narrates what the workers do, until no timer is outstanding.
fn follow(notes: &Receiver<Heard>, interrupt: &Interrupt) -> Result<Ledger> {
    let (mut ledger, mut heard) = (Ledger::default(), Instant::now());
    while !ledger.is_settled() {
        interrupt.check()?;
        match notes.recv_timeout(INTERRUPT_CHECK) {
            Ok((player, Some(note))) => {
                if let Note::Remark(remark) = &note {
                    outln!("{player:<7} {remark}")?;
                }
                ledger.enter(player, note);
                heard = Instant::now();
            }
            Ok((player, None)) => bail!("the worker {player} has ended too soon"),
            Err(_) => {
                ensure!(heard.elapsed() < PATIENCE, "timers were not delivered in {PATIENCE:?}")
            }
        }
    }
    Ok(ledger)
}

/// A child process. Dropping it has it detach and end.
struct Worker(Child);

impl Worker {
    fn start(player: Player, location: &Location, notes: Sender<Heard>) -> Result<Self> {
        let mut command = Command::new(env::current_exe().context("cannot find this program")?);
        command.args(["demo", "--player", &player.to_string(), "--file-prefix", location.prefix()]);
        command.arg("--runtime-dir").arg(location.runtime_dir());
        // In a group of its own it is spared the terminal's Ctrl-C, and ends when we say.
        command.process_group(0).stdin(Stdio::null()).stdout(Stdio::piped());
        let mut worker = Self(command.spawn().context("cannot start a worker")?);
        let lines = BufReader::new(worker.0.stdout.take().expect("it is piped")).lines();
        thread::spawn(move || {
            let said = lines.map_while(|line| serde_json::from_str(&line.ok()?).ok());
            said.map(Some).chain([None]).try_for_each(|note| notes.send((player, note)))
        });
        Ok(worker)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM);
        let _ = self.0.wait();
    }
}
