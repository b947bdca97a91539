//! Attaching, as the flags say.

use std::cell::Cell;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use shmtimer::internal::AttachInternals;
use shmtimer::{AttachOptions, Client, CoreMap, Lcore, Lcores, Location};
use shmtimer_primary::internal::start_with;
use shmtimer_primary::{Primary, PrimaryOptions};

use crate::flags::{Attach, ProcType, command};
use crate::signals::Interrupt;

/// How often a command that waits looks whether a primary runs.
pub const LOOKOUT: Duration = Duration::from_secs(1);
/// How long the winner of a race to be the primary may take to start.
const RIVAL_START: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// Which free lcore a command takes if its flags name none.
#[derive(Clone, Copy)]
pub enum DefaultLcore {
    /// For a worker, whose callback ID is named after it.
    Lowest,
    /// For a command that comes and goes, and must not keep `-l 0` from a program.
    Highest,
}

/// The attachment of a command that runs for some time, with the primary if that is embedded.
pub struct Session {
    pub client: Client,
    pub interrupt: Interrupt,
    /// Whether a primary ran at the last look, and when that was.
    served: Cell<(bool, Instant)>,
    /// After the client, which would otherwise keep the segment in use.
    _primary: Option<Primary>,
}

impl Session {
    /// Attaches, warns if no primary runs, and catches signals from then on.
    pub fn open(flags: &Attach, default: DefaultLcore, location: &Location) -> Result<Self> {
        let role = flags.cores.proc_type.unwrap_or(ProcType::Secondary);
        let is_served = || visit(location, Duration::ZERO).and_then(|guest| guest.has_primary());
        let embed = match role {
            ProcType::Auto => !is_served().unwrap_or(false),
            role => role == ProcType::Primary,
        };
        // Until there is something to tidy, a signal may simply kill the process.
        let interrupt = embed.then(Interrupt::catch).transpose()?;
        let start = |interrupt| start_beside(flags.cores.map(), location, interrupt);
        let started = interrupt.as_ref().map(start).transpose();
        if let (Err(error), Some(interrupt)) = (&started, &interrupt) {
            interrupt.check().inspect_err(|_| log::info!("{error}"))?;
        }
        let (primary, wait) = match started {
            Err(shmtimer_primary::Error::AlreadyRunning { .. }) if role == ProcType::Auto => {
                (None, flags.wait.limit().max(RIVAL_START))
            }
            primary => (primary?, flags.wait.limit()),
        };
        if let Some(primary) = &primary {
            log::info!("this process is the primary: {}", crate::primary::describe(primary));
        }
        let client = attach(location, flags.cores.map(), default, wait)?;
        let interrupt = interrupt.map_or_else(Interrupt::catch, Ok)?;
        let served = Cell::new((warn_unless_served(&client)?, Instant::now()));
        Ok(Self { client, interrupt, served, _primary: primary })
    }

    /// Says so if the primary has gone or come back. Cheap enough to call in a loop.
    pub fn mind_primary(&self) -> Result<()> {
        let (was_served, looked) = self.served.get();
        if looked.elapsed() >= LOOKOUT {
            let served = match was_served {
                true => warn_unless_served(&self.client)?,
                false => self.client.has_primary()?,
            };
            if served && !was_served {
                log::info!("a primary is running now");
            }
            self.served.set((served, Instant::now()));
        }
        Ok(())
    }
}

/// Starts a primary whose service lcore is not among `lcores`.
fn start_beside(
    cores: Option<CoreMap>,
    location: &Location,
    interrupt: &Interrupt,
) -> shmtimer_primary::Result<Primary> {
    let wanted = cores.map(|cores| cores.lcores()).unwrap_or_default();
    let mut spare = Lcores::from_bits(!wanted.to_bits()).iter().last();
    // Left to itself it takes the highest that is free, and so also avoids other processes'.
    spare.take_if(|lcore| usize::from(lcore.id()) == Lcore::COUNT - 1);
    let service = spare.map(|lcore| CoreMap::unpinned(lcore.into()));
    let options = service.into_iter().fold(PrimaryOptions::new(), PrimaryOptions::service_lcores);
    start_with(&options, location, &mut |_| interrupt.flow())
}

/// Attaches with lcores. It waits up to `wait` for a running primary, and then does without.
pub fn attach(
    location: &Location,
    cores: Option<CoreMap>,
    default: DefaultLcore,
    wait: Duration,
) -> Result<Client> {
    let start = Instant::now();
    let options = cores.into_iter().fold(AttachOptions::new().wait(wait), AttachOptions::lcores);
    let client = match default {
        DefaultLcore::Lowest => options.attach(location),
        DefaultLcore::Highest => options.highest_lcore().attach(location),
    }?;
    while !client.has_primary()? && start.elapsed() < wait {
        thread::sleep(RETRY_INTERVAL);
    }
    log::debug!("attached to {:?} with lcores {}", location.dir(), client.lcores());
    Ok(client)
}

/// Attaches with no lcore, so it works when all are held and stands in nobody's way.
pub fn visit(location: &Location, wait: Duration) -> shmtimer::Result<Client> {
    AttachOptions::new().lcores(CoreMap::unpinned(Lcores::EMPTY)).wait(wait).attach(location)
}

/// Returns whether a primary runs.
pub fn warn_unless_served(client: &Client) -> Result<bool> {
    let served = client.has_primary()?;
    if !served {
        let cure = command("primary", client.location());
        log::warn!("no primary is running, so no timer fires until you start one with {cure}");
    }
    Ok(served)
}
