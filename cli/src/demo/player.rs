//! What each of the demo's two worker processes does.

use std::time::Duration;
use std::{fmt, process};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use shmtimer::{Arm, CallbackId, Client, Deadline, Expiry, Location, SlotId, StopOutcome};

use crate::escape::json_line;
use crate::output;
use crate::session::LOOKOUT;
use crate::signals::Interrupt;

/// How many timers each worker arms, half of them for the other.
const TIMERS: u64 = 2000;
/// How often the baton, a single timer, changes hands. Its argument counts them, and those of
/// the other timers are higher.
pub const PASSES: u64 = 6;
const PASS_TIME: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Player {
    Alice,
    Bob,
}

/// What a worker tells the demo. No two armings have the same `arg`.
#[derive(Serialize, Deserialize)]
pub enum Note {
    Remark(String),
    Armed {
        arg: u64,
        to: Player,
    },
    Cancelled {
        arg: u64,
    },
    Fired {
        arg: u64,
        late_ns: i64,
    },
    /// It will arm nothing more but the baton.
    AllArmed,
}

impl fmt::Display for Player {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Alice { "alice" } else { "bob" })
    }
}

struct Game {
    me: Player,
    other: Player,
    client: Client,
    slot: SlotId,
}

impl Player {
    /// Plays until the demo ends this process, or is gone.
    pub fn play(self, location: &Location) -> Result<()> {
        let (client, interrupt) = (Client::attach(location)?, Interrupt::catch()?);
        let other = if self == Self::Alice { Self::Bob } else { Self::Alice };
        let game = Game { me: self, other, slot: client.served_slot()?, client };
        let expiries = game.client.subscribe(game.callback(self)?)?;
        game.arm_many()?;
        if self == Self::Alice {
            game.pass_baton(game.client.timer()?.into_id(), 1)?;
        }
        tell(Note::AllArmed)?;
        loop {
            interrupt.wait_while_read(&[expiries.fd()?], LOOKOUT)?;
            interrupt.check()?;
            while let Some(delivery) = expiries.try_recv()? {
                game.receive(&delivery)?;
            }
        }
    }
}

impl Game {
    fn callback(&self, player: Player) -> shmtimer::Result<CallbackId> {
        self.client.register_callback(&player.to_string())
    }

    fn arm_many(&self) -> Result<()> {
        let first = PASSES + 1 + self.me as u64 * TIMERS;
        let mut cancelled = 0;
        for arg in first..first + TIMERS {
            let (to, timer) = ([self.me, self.other][arg as usize % 2], self.client.timer()?);
            let delay = Duration::from_micros(fastrand::u64(500_000..1_500_000));
            let arm = Arm::after(delay).callback(self.callback(to)?).arg(arg);
            self.client.alt_reset(self.slot, timer.id(), arm)?;
            tell(Note::Armed { arg, to })?;
            if arg % 5 == 0 && self.client.stop(timer.id())? == StopOutcome::Cancelled {
                tell(Note::Cancelled { arg })?;
                cancelled += 1;
            }
            timer.into_id();
        }
        let (pid, lcore, other) = (process::id(), self.client.lcore(), self.other);
        tell(Note::Remark(format!(
            "(pid {pid}, lcore {lcore}) armed {TIMERS} timers, half of them for {other}, and \
             cancelled {cancelled}"
        )))
    }

    fn pass_baton(&self, baton: shmtimer::TimerId, pass: u64) -> Result<()> {
        let arm = Arm::after(PASS_TIME).callback(self.callback(self.other)?).arg(pass);
        self.client.alt_reset(self.slot, baton, arm)?;
        tell(Note::Armed { arg: pass, to: self.other })
    }

    fn receive(&self, expiry: &Expiry) -> Result<()> {
        let (arg, timer, other) = (expiry.arg(), expiry.timer(), self.other);
        let late_ns = Deadline::now().as_nanos() as i64 - expiry.deadline().as_nanos() as i64;
        if arg <= PASSES {
            let late_us = late_ns / 1000;
            let next = if arg < PASSES { ", and arms it back" } else { "" };
            let remark = format!("got timer {timer} from {other}, {late_us} µs late{next}");
            tell(Note::Remark(remark))?;
        }
        if arg < PASSES {
            self.pass_baton(timer, arg + 1)?;
        }
        tell(Note::Fired { arg, late_ns })
    }
}

fn tell(note: Note) -> Result<()> {
    output::write(json_line(&note))
}
