//! `shmtimer cancel`: cancels a timer and frees it.

use anyhow::{Result, bail};
use shmtimer::{Location, StopOutcome, TimerId};

use crate::flags::Wait;
use crate::output::outln;
use crate::session;

/// Cancel a timer and free it
///
/// Prints "cancelled" if nothing more of it will be delivered, "not pending" if it was not armed,
/// or "running" if a delivery is under way, which is then its last. Fails if the id is stale.
#[derive(clap::Args)]
pub struct Args {
    /// The timer, as `shmtimer arm` printed it
    id: TimerId,
    #[command(flatten)]
    wait: Wait,
}

pub fn run(Args { id, wait }: Args, location: &Location) -> Result<()> {
    match session::visit(location, wait.limit())?.free_timer(id)? {
        StopOutcome::Cancelled => outln!("cancelled"),
        StopOutcome::NotPending => outln!("not pending"),
        StopOutcome::Running => outln!("running"),
        StopOutcome::Stale => bail!(
            "timer {id} is stale: it has been delivered or cancelled already, or is another \
             prefix's"
        ),
    }
}
