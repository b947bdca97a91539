//! What each of the demo's four worker processes does.

use std::time::Duration;
use std::{fmt, process};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use shmtimer::{Arm, CallbackId, Client, Deadline, Expiry, Location, SlotId, StopOutcome};

use crate::escape::json_line;
use crate::output;
use crate::session::LOOKOUT;
use crate::signals::Interrupt;

/// How many timers each worker arms, half of them for the next worker.
const TIMERS: u64 = 1000;
/// How often the baton, a single timer, changes hands: twice round the workers. Its argument
/// counts the passes, and those of the other timers are higher.
pub const PASSES: u64 = 2 * PLAYERS.len() as u64;
const PASS_TIME: Duration = Duration::from_millis(180);

/// The workers form a ring, in this order.
pub const PLAYERS: [Player; 4] = [Player::Alice, Player::Bob, Player::Carol, Player::Dave];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Player {
    Alice,
    Bob,
    Carol,
    Dave,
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
        /// The lcore from whose list the service core took it.
        list: u8,
    },
    /// It will arm nothing more but the baton.
    AllArmed(Seat),
}

/// Where a worker arms: the index of the slot, and the lcore that it holds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Seat {
    pub slot: usize,
    pub lcore: u8,
}

impl fmt::Display for Player {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Alice => "alice",
            Self::Bob => "bob",
            Self::Carol => "carol",
            Self::Dave => "dave",
        })
    }
}

struct Game {
    me: Player,
    client: Client,
    slot: SlotId,
}

impl Player {
    pub fn next(self) -> Self {
        PLAYERS[(self as usize + 1) % PLAYERS.len()]
    }

    fn previous(self) -> Self {
        PLAYERS[(self as usize + PLAYERS.len() - 1) % PLAYERS.len()]
    }

    /// Plays until the demo ends this process, or is gone.
    pub fn play(self, location: &Location) -> Result<()> {
        // Attaching takes a free lcore, so each worker has a list of its own in the shared slot.
        let (client, interrupt) = (Client::attach(location)?, Interrupt::catch()?);
        let game = Game { me: self, slot: client.served_slot()?, client };
        let expiries = game.client.subscribe(game.callback(self)?)?;
        game.arm_many()?;
        if self == Self::Alice {
            game.pass_baton(game.client.timer()?.into_id(), 1)?;
        }
        tell(Note::AllArmed(game.seat()))?;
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
    fn seat(&self) -> Seat {
        Seat { slot: self.slot.index(), lcore: self.client.lcore().id() }
    }

    fn callback(&self, player: Player) -> shmtimer::Result<CallbackId> {
        self.client.register_callback(&player.to_string())
    }

    fn arm_many(&self) -> Result<()> {
        let first = PASSES + 1 + self.me as u64 * TIMERS;
        let mut cancelled = 0;
        for arg in first..first + TIMERS {
            let (to, timer) = ([self.me, self.me.next()][arg as usize % 2], self.client.timer()?);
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
        let (pid, Seat { slot, lcore }, next) = (process::id(), self.seat(), self.me.next());
        tell(Note::Remark(format!(
            "(pid {pid}, lcore {lcore}) armed {TIMERS} timers on list {lcore} of slot {slot}, half \
             of them for {next}, and cancelled {cancelled}"
        )))
    }

    fn pass_baton(&self, baton: shmtimer::TimerId, pass: u64) -> Result<()> {
        let arm = Arm::after(PASS_TIME).callback(self.callback(self.me.next())?).arg(pass);
        self.client.alt_reset(self.slot, baton, arm)?;
        tell(Note::Armed { arg: pass, to: self.me.next() })
    }

    fn receive(&self, expiry: &Expiry) -> Result<()> {
        let (arg, timer, list) = (expiry.arg(), expiry.timer(), expiry.lcore().id());
        let late_ns = Deadline::now().as_nanos() as i64 - expiry.deadline().as_nanos() as i64;
        if arg <= PASSES {
            let (late_us, from) = (late_ns / 1000, self.me.previous());
            let then = if arg < PASSES { ", and passes it on" } else { "" };
            tell(Note::Remark(format!(
                "got timer {timer} from {from}'s list {list}, {late_us} µs late{then}"
            )))?;
        }
        if arg < PASSES {
            self.pass_baton(timer, arg + 1)?;
        }
        tell(Note::Fired { arg, late_ns, list })
    }
}

fn tell(note: Note) -> Result<()> {
    output::write(json_line(&note))
}
