//! `shmtimer cancel`: cancels timers and frees them.

use anyhow::{Result, anyhow, bail};
use shmtimer::{Client, Location, StopOutcome, TimerId};

use crate::flags::{self, Wait, command};
use crate::key::{self, Key};
use crate::output::{self, count, outln};
use crate::session;

/// Cancel a timer and free it
///
/// Prints "cancelled" if nothing more of it will be delivered, "not pending" if it was not armed,
/// or "running" if a delivery is under way, which is then its last. Fails if there is no such timer.
#[derive(clap::Args)]
pub struct Args {
    /// The timers, as `shmtimer arm` or `shmtimer list` printed them
    #[arg(value_name = "ID", required_unless_present = "key", conflicts_with = "key")]
    ids: Vec<TimerId>,
    /// Cancel the timer of this key
    #[arg(long, value_parser = key::parser(), allow_hyphen_values = true)]
    key: Option<Key>,
    /// The callback ID that the key belongs to [default: default]
    #[arg(long, value_name = "NAME", value_parser = flags::name, conflicts_with = "ids")]
    callback: Option<String>,
    #[command(flatten)]
    wait: Wait,
}

pub fn run(Args { ids, key, callback, wait }: Args, location: &Location) -> Result<()> {
    let client = session::visit(location, wait.limit())?;
    match (key, &ids[..]) {
        (Some(key), _) => cancel_key(&client, callback.as_deref().unwrap_or("default"), &key),
        (None, &[id]) => outln!("{}", word(client.free_timer(id)?).ok_or_else(|| stale(id))?),
        (None, ids) => cancel_each(&client, ids),
    }
}

fn cancel_key(client: &Client, name: &str, Key(key): &Key) -> Result<()> {
    if let Some(callback) = client.find_callback(name)? {
        while let Some(timer) = client.find_key(callback, key)? {
            if let Some(word) = word(client.free_timer(timer)?) {
                return outln!("{word}");
            }
        }
    }
    bail!(
        "callback {name:?} has no key {}: it has been delivered or cancelled already, or belongs to \
         another --callback; {} shows those that exist",
        key::quoted(key),
        command("list", client.location())
    )
}

/// Frees them all before it prints, so that a closed pipe leaves none behind.
fn cancel_each(client: &Client, ids: &[TimerId]) -> Result<()> {
    let (mut report, mut missing) = (String::new(), Vec::new());
    for &id in ids {
        let word = word(client.free_timer(id)?);
        missing.extend(word.is_none().then_some(id));
        report += &format!("{id} {}\n", word.unwrap_or("stale"));
    }
    let written = output::write(report);
    match missing[..] {
        [] => written,
        [first, ..] => Err(stale(first)
            .context(format!("{} could not be found", count(missing.len() as u64, "timer")))),
    }
}

fn word(outcome: StopOutcome) -> Option<&'static str> {
    match outcome {
        StopOutcome::Cancelled => Some("cancelled"),
        StopOutcome::NotPending => Some("not pending"),
        StopOutcome::Running => Some("running"),
        StopOutcome::Stale => None,
    }
}

fn stale(id: TimerId) -> anyhow::Error {
    anyhow!(
        "timer {id} is stale: it has been delivered or cancelled already, or is another prefix's"
    )
}
