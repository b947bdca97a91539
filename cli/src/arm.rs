//! `shmtimer arm`: arms a detached timer, or pushes one back.

use std::time::{Duration, SystemTime};

use anyhow::{Result, bail, ensure};
use shmtimer::{Arm, CallbackId, Client, Error, Location, MissedTicks, SlotId, TimerId};

use crate::exit::{Exit, usage};
use crate::flags::{self, Attach, ProcType};
use crate::key::{self, Key};
use crate::output::outln;
use crate::session::{self, DefaultLcore};
use crate::{duration, time_of_day};

/// Arm a timer that outlives this command, and print its id
///
/// Its expiry waits in the queue of its callback ID until somebody takes it, as `shmtimer watch`
/// does. A one-shot is then freed. Until then --key or --id pushes it back, which makes a watchdog.
#[derive(clap::Args)]
pub struct Args {
    /// How long from now, such as 250us, 1.5s or "2h 30m" [default: one period]
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    #[arg(required_unless_present_any = ["every", "at"], allow_hyphen_values = true)]
    after: Option<Duration>,
    /// At this RFC 3339 time, such as 2030-01-31T17:00:00Z. Setting the clock later does not move it.
    #[arg(long, value_name = "TIME", value_parser = time_of_day::parse, conflicts_with = "after")]
    at: Option<SystemTime>,
    /// Repeat with this period, until cancelled
    #[arg(long, value_name = "DURATION", value_parser = duration::period)]
    #[arg(allow_hyphen_values = true)]
    every: Option<Duration>,
    /// What a periodic timer does when it falls behind [default: skip]
    #[arg(long, value_name = "POLICY", requires = "every", ignore_case = true)]
    missed_ticks: Option<Policy>,
    /// How old a tick may be that catch-up still delivers [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    backlog: Option<Duration>,
    /// The callback ID whose queue gets the expiry [default: default]
    #[arg(long, value_name = "NAME", value_parser = flags::name)]
    callback: Option<String>,
    /// A number that comes with the expiry [default: 0]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    #[arg(value_parser = flags::number(0..=u64::MAX))]
    arg: Option<u64>,
    /// Re-arm this timer, which keeps its callback ID and argument unless others are given
    #[arg(long)]
    id: Option<TimerId>,
    /// Arm the timer with this key in --callback, which is made if there is none
    #[arg(long, value_parser = key::parser(), allow_hyphen_values = true, conflicts_with = "id")]
    key: Option<Key>,
    /// Leave the key as it is, if it is armed
    #[arg(long, requires = "key", conflicts_with = "id")]
    if_absent: bool,
    #[command(flatten)]
    attach: Attach,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Policy {
    /// One expiry counts the missed ticks, and the phase is kept
    Skip,
    /// Every tick is delivered, up to the backlog
    CatchUp,
    /// One expiry counts the missed ticks, and the next is a period later
    Delay,
}

/// What an arming has unless the flags say otherwise.
struct Defaults {
    callback: CallbackId,
    arg: u64,
    /// False for an application's timer, which the application will free.
    disposable: bool,
}

const FRESH: Defaults = Defaults { callback: CallbackId::DEFAULT, arg: 0, disposable: true };

pub fn run(args: Args, location: &Location) -> Result<()> {
    let (policy, Attach { cores, wait }) = (args.policy()?, &args.attach);
    if cores.proc_type == Some(ProcType::Primary) {
        return Err(usage(
            "arm exits at once, so it cannot be the primary; run `shmtimer primary`",
        ));
    }
    let client = session::attach(location, cores.map(), DefaultLcore::Highest, wait.limit())?;
    let slot = client.served_slot()?;
    let defaults = args.id.map_or(Ok(FRESH), |id| inherit(&client, slot, id))?;
    let callback = args.callback.as_ref().map(|name| client.register_callback(name)).transpose()?;
    let mut arm = (args.schedule(policy).callback(callback.unwrap_or(defaults.callback)))
        .arg(args.arg.unwrap_or(defaults.arg));
    if args.every.is_none() && defaults.disposable {
        arm = arm.free_on_delivery();
    }
    let id = match (args.id, &args.key) {
        (_, Some(Key(key))) if args.if_absent => client.arm_key_if_absent(slot, key, arm)?.timer,
        (_, Some(Key(key))) => client.arm_key(slot, key, arm)?,
        (None, None) => client.arm_detached(slot, arm)?,
        (Some(id), None) => match client.alt_reset_sync(slot, id, arm) {
            Err(Error::StaleTimer) => bail!(stale(id)),
            outcome => outcome.map(|_| id)?,
        },
    };
    session::warn_unless_served(&client)?;
    outln!("{id}").inspect_err(|error| {
        // The command fails, so it must not leave a timer whose id nobody knows.
        if args.id.is_none() && args.key.is_none() && !error.is::<Exit>() {
            let _ = client.free_timer(id);
        }
    })
}

impl Args {
    fn policy(&self) -> Result<MissedTicks> {
        Ok(match (self.missed_ticks, self.backlog) {
            (Some(Policy::CatchUp), limit) => {
                limit.map_or(MissedTicks::CATCH_UP, MissedTicks::CatchUp)
            }
            (_, Some(_)) => return Err(usage("--backlog needs --missed-ticks catch-up")),
            (Some(Policy::Delay), None) => MissedTicks::Delay,
            (Some(Policy::Skip) | None, None) => MissedTicks::Skip,
        })
    }

    fn schedule(&self, policy: MissedTicks) -> Arm {
        let once = match self.at {
            Some(time) => time_of_day::arm(time, self.every),
            None => Arm::after(self.after.or(self.every).unwrap_or_default()),
        };
        self.every.map_or(once, |period| once.every(period).missed_ticks(policy))
    }
}

/// What the present arming of `id` passes on to the next.
fn inherit(client: &Client, slot: SlotId, id: TimerId) -> Result<Defaults> {
    let Some(timer) = client.timer_info(id)? else { bail!(stale(id)) };
    if timer.deadline.is_none() && timer.key.is_none() {
        return Ok(Defaults { disposable: false, ..FRESH });
    }
    ensure!(
        timer.slot.is_none_or(|armed_in| armed_in == slot),
        "timer {id} is armed in an application's slot, not in the command line's; leave out --id \
         to arm a new one"
    );
    Ok(Defaults {
        callback: timer.callback.unwrap_or(FRESH.callback),
        arg: timer.arg.unwrap_or(FRESH.arg),
        disposable: timer.free_on_delivery || timer.period.is_some(),
    })
}

fn stale(id: TimerId) -> String {
    format!(
        "timer {id} is stale: it has been delivered or cancelled, or is another prefix's; leave \
         out --id to arm a new one"
    )
}
