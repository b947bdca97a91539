//! `shmtimer resize`: grows a live segment.

use anyhow::{Result, ensure};
use shmtimer::Location;
use shmtimer_primary::{PrimaryOptions, resize};

use crate::flags::{self, Wait};
use crate::output::outln;
use crate::session;

/// Give a live segment room for more timers
///
/// Every process goes on meanwhile, and timer ids stay as they are. With too little memory it
/// fails, and changes nothing. It needs no primary. A segment cannot shrink.
#[derive(clap::Args)]
pub struct Args {
    /// How many timers the segment is to hold
    #[arg(long, value_name = "N")]
    #[arg(value_parser = flags::number(1..=PrimaryOptions::MAX_TIMERS_LIMIT))]
    max_timers: u32,
    #[command(flatten)]
    wait: Wait,
}

pub fn run(Args { max_timers, wait }: Args, location: &Location) -> Result<()> {
    let client = session::visit(location, wait.limit())?;
    let before = client.capacity();
    ensure!(
        max_timers as usize >= before,
        "the segment holds {before} timers already, and cannot shrink to {max_timers}; to make a \
         smaller one, stop its processes and delete it with {}",
        flags::command("remove", location)
    );
    resize(&client, max_timers)?;
    outln!("the segment holds {} timers, and held {before}", client.capacity())
}
