//! `shmtimer remove`: deletes a segment.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use shmtimer::internal::ClientInternals;
use shmtimer::{Client, Error, Location};
use shmtimer_linux::Paths;
use shmtimer_primary::internal::{Directory, close_if_unused, is_served};

use crate::escape::printable;
use crate::flags::command;
use crate::output::{count, outln};
use crate::session;

/// Delete a segment that is not in use
///
/// Its primary must be stopped first. A segment with timers or attached processes is refused, and
/// so is one that cannot be read, unless --force is given.
#[derive(clap::Args)]
pub struct Args {
    /// Delete it even so, and its timers with it; succeed if there is none
    #[arg(short, long)]
    force: bool,
}

pub fn run(Args { force }: Args, location: &Location) -> Result<()> {
    let path = location.dir();
    if path.symlink_metadata().is_err() {
        let complaint = match &location.prefixes_nearby()[..] {
            [] => format!("there is nothing to remove at {path:?}"),
            others => format!(
                "there is nothing to remove at {path:?}; --file-prefix can be one of {}",
                others[..others.len().min(8)].join(", ")
            ),
        };
        return if force { outln!("{}", printable(&complaint)) } else { bail!(complaint) };
    }
    let status = command("status", location);
    let served =
        || anyhow!("{path:?} is in use by a running primary; stop that first ({status} names it)");
    // While the directory is held, no primary can adopt what is being deleted.
    let directory = match Directory::lock(location) {
        Err(shmtimer_primary::Error::AlreadyRunning { .. }) => return Err(served()),
        directory => directory?,
    };
    match session::visit(location, Duration::ZERO) {
        Ok(client) if is_served(&client) => return Err(served()),
        Ok(client) if close_if_unused(&client) => {}
        Ok(client) if force => log::warn!("deleting a segment that has {}", contents(&client)?),
        Ok(client) => bail!(
            "{path:?} is in use: it has {}; {status} shows them, and --force deletes it \
             all the same",
            contents(&client)?
        ),
        // What a killed primary or a reboot has left holds no timer that could still fire.
        Err(Error::NoSegment { .. } | Error::OtherBoot { .. }) => {}
        Err(Error::NotReady { .. }) if !location.segment_path().exists() => {}
        Err(_) if force => {}
        Err(Error::Unusable { reason, .. }) => {
            bail!("{path:?} has no usable segment: {reason}; add --force to delete it")
        }
        Err(error) => {
            bail!("cannot tell whether it is in use, and only --force deletes it: {error}")
        }
    }
    directory.clear()?;
    drop(directory);
    if path.exists() {
        log::warn!("{path:?} stays, because it holds files that are not shmtimer's");
    }
    outln!("removed {}", printable(&location.segment_path().to_string_lossy()))
}

fn contents(client: &Client) -> Result<String> {
    let engine = client.engine()?;
    let timers = engine.segment().states().filter(|(_, state)| state.is_allocated()).count();
    let company = if engine.has_company() { " and attached processes" } else { "" };
    Ok(count(timers as u64, "timer") + company)
}
