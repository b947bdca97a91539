//! `shmtimer watch`: prints the expiries of one callback ID.

use std::time::Duration;

use anyhow::Result;
use shmtimer::{Client, Deadline, Expiry, Location};

use crate::escape::json_line;
use crate::fired::{self, Fired};
use crate::flags::{self, Attach};
use crate::key;
use crate::session::{DefaultLcore, LOOKOUT, Session};

/// Print expiries as they come
///
/// It subscribes to its callback ID, and takes each expiry that it prints. Those that came while
/// nobody watched are printed first.
#[derive(clap::Args)]
pub struct Args {
    /// The callback ID whose expiries to take
    #[arg(long, value_name = "NAME", default_value = "default", value_parser = flags::name)]
    callback: String,
    /// Share the expiries with any other shared subscribers; each goes to one of them
    #[arg(long)]
    shared: bool,
    /// Exit after this many [default: go on until Ctrl-C]
    #[arg(long, value_name = "N", value_parser = flags::number(0..=usize::MAX))]
    count: Option<usize>,
    /// Print the worker's "fired" events
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    attach: Attach,
}

pub fn run(args: Args, location: &Location) -> Result<()> {
    let session = Session::open(&args.attach, DefaultLcore::Highest, location)?;
    let subscribe = if args.shared { Client::subscribe_shared } else { Client::subscribe };
    let expiries = subscribe(&session.client, session.client.register_callback(&args.callback)?)?;
    let line = if args.json { |e: &Expiry| json_line(&Fired::new(e, None)) } else { describe };
    let mut left = args.count.unwrap_or(usize::MAX);
    while left > 0 {
        session.interrupt.wait_while_read(&[expiries.fd()?], LOOKOUT)?;
        if session.interrupt.is_raised() {
            // Without a count, a signal is the ordinary way to end.
            return args.count.map_or(Ok(()), |_| session.interrupt.check());
        }
        session.mind_primary()?;
        let mut batch = Vec::new();
        left -= expiries.recv_batch(&mut batch, left.min(fired::BATCH), Duration::ZERO)?;
        fired::print(batch, line)?;
    }
    Ok(())
}

fn describe(expiry: &Expiry) -> String {
    let late = Deadline::now().saturating_duration_since(expiry.deadline());
    let mut line = format!("{} fired, arg {}, {late:.1?} late", expiry.timer(), expiry.arg());
    if let Some(bytes) = expiry.key() {
        line += &format!(", key {}", key::quoted(bytes));
    }
    if expiry.missed() > 0 {
        line += &format!(", missed {}", expiry.missed());
    }
    if expiry.is_redelivered() {
        line += &format!(", attempt {}, redelivered", expiry.attempt());
    }
    line + "\n"
}
