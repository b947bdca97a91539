//! `shmtimer worker`: a secondary driven by JSON lines.
//!
//! One thread answers requests and takes expiries, by turns. So an expiry is either printed before
//! a cancel is read, or still in the segment, where the cancel withdraws it.

mod input;
mod request;
mod timers;

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use serde::Serialize;
use serde_json::value::RawValue;
use shmtimer::{Arm, Deadline, Location, StopOutcome, Subscription};

use self::input::{Line, Lines};
use self::request::{Op, Request, Target};
use self::timers::Timers;
use crate::escape::json_line;
use crate::fired::{self, Fired};
use crate::flags::Attach;
use crate::output;
use crate::session::{DefaultLcore, LOOKOUT, Session};

/// How much input is answered before the expiries have their turn.
const CHUNK: usize = 16 * 1024;

/// Arm and cancel timers by JSON lines, from any language
///
/// Each request on stdin gets one line on stdout, in order, with events in between. Timers with an
/// id end with the worker, and those with a key outlive it. At the end of its input it waits until
/// none of its own is pending, which a periodic one always is, and exits: with 1 if any request failed.
#[derive(clap::Args)]
#[command(after_help = r#"Requests:
  {"op":"arm","id":"rto-7","after":"200ms","arg":7}
  {"op":"arm","id":"tick","every":"1s","missed_ticks":"catch-up"}
  {"op":"arm","id":"close","at":"2030-01-31T17:00:00Z"}
  {"op":"arm","key":"job-7","callback":"lease","after":"30s","if_absent":true}
  {"op":"cancel","id":"rto-7"}"#)]
pub struct Args {
    #[command(flatten)]
    attach: Attach,
}

#[derive(Serialize)]
#[serde(tag = "event", rename = "ready")]
struct Ready<'a> {
    lcores: Vec<u8>,
    callback: &'a str,
}

#[derive(Serialize)]
struct Answer {
    ok: bool,
    #[serde(flatten)]
    name: Name,
    #[serde(flatten)]
    effect: Effect,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ignored: Vec<String>,
}

/// The timer, as the request named it.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Name {
    Id(Box<RawValue>),
    Key(Box<RawValue>),
}

#[derive(Serialize)]
#[serde(untagged)]
enum Effect {
    Armed {
        deadline_ns: u64,
    },
    /// `armed` is false if it was armed already. There is no deadline if it has fired since.
    Keyed {
        id: String,
        armed: bool,
        deadline_ns: Option<u64>,
    },
    Cancelled {
        cancelled: bool,
    },
}

#[derive(Serialize)]
struct Refusal<'a> {
    ok: bool,
    line: u64,
    error: &'a str,
}

struct Worker<'s> {
    session: &'s Session,
    expiries: Subscription,
    timers: Timers<'s>,
    /// `None` once the input has ended.
    lines: Option<Lines>,
    failures: u64,
    first_failure: Option<String>,
}

pub fn run(args: Args, location: &Location) -> Result<()> {
    let session = Session::open(&args.attach, DefaultLcore::Lowest, location)?;
    let client = &session.client;
    let name = format!("worker.{}", client.lcore());
    let callback = client.register_callback(&name)?;
    let mut worker = Worker {
        session: &session,
        expiries: client.subscribe(callback)?,
        timers: Timers::new(client, callback)?,
        lines: Some(Lines::default()),
        failures: 0,
        first_failure: None,
    };
    let lcores = client.lcores().iter().map(|lcore| lcore.id()).collect();
    output::write(json_line(&Ready { lcores, callback: &name }))?;
    worker.serve()?;
    let (failures, first) = (output::count(worker.failures, "request"), worker.first_failure);
    ensure!(first.is_none(), "{failures} failed, starting with {}", first.unwrap_or_default());
    Ok(())
}

impl Worker<'_> {
    fn serve(&mut self) -> Result<()> {
        let (stdin, session) = (io::stdin(), self.session);
        let mut said_periodic = false;
        while self.lines.is_some() || !self.timers.is_empty() {
            let mut inputs = vec![self.expiries.fd()?];
            inputs.extend(self.lines.is_some().then(|| stdin.as_fd()));
            let readable = session.interrupt.wait_while_read(&inputs, LOOKOUT)?;
            session.interrupt.check()?;
            session.mind_primary()?;
            if self.report_expiries()? && self.lines.is_none() && !said_periodic {
                log::info!("the input has ended, but a periodic timer goes on until Ctrl-C");
                said_periodic = true;
            }
            match readable[..] {
                [_, true] => self.answer_input()?,
                [false] => self.timers.prune(),
                _ => {}
            }
        }
        Ok(())
    }

    /// Prints a batch of expiries, and returns whether a periodic timer of ours was among them.
    fn report_expiries(&mut self) -> Result<bool> {
        let mut batch = Vec::new();
        self.expiries.recv_batch(&mut batch, fired::BATCH, Duration::ZERO)?;
        let reported = fired::print(batch, |expiry| {
            let id = self.timers.name(expiry.timer());
            json_line(&Fired::new(expiry, id.map(|id| &*id.json)))
        })?;
        let (ticks, spent): (Vec<_>, Vec<_>) = reported.into_iter().partition(|e| e.is_periodic());
        spent.iter().for_each(|expiry| self.timers.free(expiry.timer()));
        Ok(ticks.iter().any(|tick| self.timers.name(tick.timer()).is_some()))
    }

    fn answer_input(&mut self) -> Result<()> {
        // Not through `Stdin`, whose buffer would hide input from `poll`.
        let mut chunk = [0; CHUNK];
        let lines = match nix::unistd::read(io::stdin(), &mut chunk) {
            Ok(0) => self.lines.take().and_then(|mut lines| lines.finish()).into_iter().collect(),
            Ok(len) => self.lines.get_or_insert_default().feed(&chunk[..len]),
            Err(Errno::EINTR | Errno::EAGAIN) => Vec::new(),
            Err(cause) => return Err(io::Error::from(cause)).context("cannot read standard input"),
        };
        output::write(lines.into_iter().map(|line| self.answer(line)).collect::<String>())
    }

    fn answer(&mut self, Line { number, text }: Line) -> String {
        let request = text.and_then(|text| request::parse(&text));
        match request.and_then(|request| self.obey(request).map_err(|error| error.to_string())) {
            Ok(answer) => json_line(&answer),
            Err(error) => {
                self.failures += 1;
                self.first_failure.get_or_insert_with(|| format!("line {number}: {error}"));
                json_line(&Refusal { ok: false, line: number, error: &error })
            }
        }
    }

    fn obey(&mut self, Request { target, op, ignored }: Request) -> shmtimer::Result<Answer> {
        let effect = match (&target, op) {
            (Target::Own(id), Op::Arm(arm)) => {
                Effect::Armed { deadline_ns: self.timers.arm(id, arm)?.as_nanos() }
            }
            (Target::Own(id), Op::Cancel) => {
                Effect::Cancelled { cancelled: self.timers.cancel(id)? }
            }
            (Target::Keyed { key, callback, if_absent }, Op::Arm(arm)) => {
                self.arm_key(callback, &key.key, arm, *if_absent)?
            }
            (Target::Keyed { key, callback, .. }, Op::Cancel) => {
                let client = &self.session.client;
                let outcome =
                    client.find_callback(callback)?.map(|id| client.cancel_key(id, &key.key));
                Effect::Cancelled {
                    cancelled: outcome.transpose()? == Some(StopOutcome::Cancelled),
                }
            }
        };
        let name = match target {
            Target::Own(id) => Name::Id(id.json),
            Target::Keyed { key, .. } => Name::Key(key.json),
        };
        Ok(Answer { ok: true, name, effect, ignored })
    }

    fn arm_key(
        &self,
        callback: &str,
        key: &str,
        arm: Arm,
        if_absent: bool,
    ) -> shmtimer::Result<Effect> {
        let client = &self.session.client;
        let (slot, arm) =
            (client.served_slot()?, arm.callback(client.register_callback(callback)?));
        let (timer, armed) = match if_absent {
            true => client
                .arm_key_if_absent(slot, key, arm)
                .map(|outcome| (outcome.timer, outcome.armed))?,
            false => (client.arm_key(slot, key, arm)?, true),
        };
        let deadline = client.timer_info(timer)?.and_then(|timer| timer.deadline);
        Ok(Effect::Keyed {
            id: timer.to_string(),
            armed,
            deadline_ns: deadline.map(Deadline::as_nanos),
        })
    }
}
