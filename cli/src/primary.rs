//! `shmtimer primary`: the daemon.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use nix::unistd::Group;
use shmtimer::{CoreMap, Location};
use shmtimer_primary::internal::start_with;
use shmtimer_primary::{HugePages, Primary, PrimaryOptions, Stopped};

use crate::duration;
use crate::escape::printable;
use crate::exit::usage;
use crate::flags::{self, Cores, ProcType};
use crate::logging;
use crate::metrics;
use crate::signals::Interrupt;
use crate::systemd;

/// Run the daemon, which makes the segment and delivers its timers
///
/// It adopts the segment of an earlier primary, timers and all, and migrates that of an older release
/// once its processes have gone. It prints a line that starts with "ready" once other processes can
/// attach, and stops on SIGINT or SIGTERM.
#[derive(clap::Args)]
pub struct Args {
    /// The service lcores, a thread each [default: those of -l, or else the highest free, unpinned]
    #[arg(short = 'S', long, value_name = "LIST")]
    service_lcores: Option<CoreMap>,
    /// How many timers the segment holds; one that is adopted grows to it [default: 262144]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = flags::number(1..=PrimaryOptions::MAX_TIMERS_LIMIT))]
    max_timers: Option<u32>,
    /// Grow the segment before its timers run out, up to this many [default: never]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = flags::number(1..=PrimaryOptions::MAX_TIMERS_LIMIT))]
    grow_to: Option<u32>,
    /// Insist on huge pages, from this hugetlbfs mount [default: use them if enough are free]
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    huge_dir: Option<PathBuf>,
    /// Use ordinary shared memory
    #[arg(long, conflicts_with = "huge_dir")]
    no_huge: bool,
    /// Spin, rather than sleep until the next deadline
    #[arg(long)]
    busy_poll: bool,
    /// Wake this long before a deadline, and spin the rest [default: 100us]
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    #[arg(conflicts_with = "busy_poll")]
    wake_margin: Option<Duration>,
    /// Admit the members of this group, given by name or number [default: the owner alone]
    #[arg(long, value_parser = group_id)]
    group: Option<u32>,
    /// Serve Prometheus metrics to anybody who can reach this address, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDR", value_parser = metrics::Server::address)]
    metrics_listen: Option<SocketAddr>,
    #[command(flatten)]
    cores: Cores,
}

pub fn run(args: Args, location: &Location) -> Result<()> {
    let options = args.options()?;
    let interrupt = Interrupt::catch()?;
    let metrics = args.metrics_listen.map(metrics::Server::bind).transpose()?;
    let mut waited = false;
    let started = start_with(&options, location, &mut |news| {
        if let Some(line) = news {
            waited = true;
            systemd::notify(&format!("STATUS={line}"));
        }
        interrupt.flow()
    });
    if waited {
        systemd::notify("STATUS=");
    }
    let primary = match started {
        Err(error) if waited && interrupt.is_raised() => {
            log::info!("{error}");
            return Ok(());
        }
        started => started?,
    };
    metrics.map(|server| server.start(location)).transpose()?;
    logging::announce(&format!("ready: {}", describe(&primary)));
    systemd::notify("READY=1");

    while !interrupt.is_raised() {
        interrupt.wait(&[], None)?;
    }
    systemd::notify("STOPPING=1");
    match primary.stop() {
        Stopped::Removed => log::info!("stopped, and removed its segment"),
        Stopped::Kept => log::info!(
            "stopped; the segment has timers or processes, so it stays for the next primary"
        ),
    }
    Ok(())
}

impl Args {
    fn options(&self) -> Result<PrimaryOptions> {
        if self.cores.proc_type == Some(ProcType::Secondary) {
            return Err(usage("a primary cannot be --proc-type secondary; run `shmtimer worker`"));
        }
        let pages = match &self.huge_dir {
            Some(dir) => HugePages::In(dir.clone()),
            None if self.no_huge => HugePages::Never,
            None => HugePages::IfAvailable,
        };
        let mut options = PrimaryOptions::new().huge_pages(pages).busy_poll(self.busy_poll);
        if let Some(cores) = self.service_lcores()? {
            options = options.service_lcores(cores);
        }
        if let Some(timers) = self.max_timers {
            options = options.max_timers(timers);
        }
        if let Some(limit) = self.grow_to {
            options = options.grow_to(limit);
        }
        if let Some(margin) = self.wake_margin {
            options = options.wake_margin(margin);
        }
        if let Some(gid) = self.group {
            options = options.group(gid);
        }
        Ok(options)
    }

    /// As in DPDK, `-S` picks among the lcores of `-l`, which says where they run.
    fn service_lcores(&self) -> Result<Option<CoreMap>> {
        let (Some(service), Some(all)) = (&self.service_lcores, self.cores.map()) else {
            return Ok(self.service_lcores.clone().or(self.cores.map()));
        };
        let placed = service.lcores().iter().map(|lcore| {
            let cpus = all.cpus(lcore).or(service.cpus(lcore)).unwrap_or_default();
            let cpus: Vec<_> = cpus.iter().map(usize::to_string).collect();
            format!("{lcore}@({})", cpus.join(","))
        });
        placed.collect::<Vec<_>>().join(",").parse().map(Some).map_err(usage)
    }
}

/// What a primary has started with, in a line.
pub fn describe(primary: &Primary) -> String {
    let how = if primary.is_adopted() { "adopted" } else { "created" };
    let dir = printable(&primary.location().dir().to_string_lossy());
    let pages = match primary.huge_page_size() {
        Some(bytes) => format!("{} KiB huge pages", bytes >> 10),
        None => "ordinary pages".into(),
    };
    let (timers, lcores) = (primary.capacity(), primary.service_lcores());
    format!("{how} {dir} for {timers} timers, in {pages}, served by lcore {lcores}")
}

fn group_id(text: &str) -> Result<u32, String> {
    match (Group::from_name(text), text.parse()) {
        (Ok(Some(group)), _) => Ok(group.gid.as_raw()),
        // To `chown`, the highest number means "leave it as it is".
        (_, Ok(gid)) if gid != u32::MAX => Ok(gid),
        _ => Err("there is no such group; `id` lists yours".into()),
    }
}
