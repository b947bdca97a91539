//! The thread that looks for dead processes, lost files and a lack of timers, so that no service core has to.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use shmtimer::Client;
use shmtimer::internal::ClientInternals;
use shmtimer_linux::{Paths, Relayed};

use crate::directory::Directory;
use crate::files::SegmentFiles;
use crate::grower::Grower;

/// A death is to be dealt with within 100 ms, the sweep included.
const INTERVAL: Duration = Duration::from_millis(20);
/// Every so many rounds it looks whether newcomers can still find the segment.
const ROUNDS_PER_LOOK: u32 = 32;

/// Reaps until `stop` is set and the thread unparked.
pub(crate) fn reap(
    client: &Client,
    directory: &Directory,
    files: &SegmentFiles,
    mut grower: Option<Grower>,
    stop: &AtomicBool,
) {
    let Ok(engine) = client.engine() else { return };
    let mut reported = None;
    for round in (0..ROUNDS_PER_LOOK).cycle().take_while(|_| !stop.load(SeqCst)) {
        // So that a service core seldom has to. One that cannot says so.
        let _ = engine.segment().catch_up();
        let dead = engine.recovery().reclaim_in_background();
        engine.host().retry_wake_ups();
        engine.queues().pass_on_all();
        for pid in dead {
            log::info!(
                logger: Relayed,
                "process {pid} died; its lcores, subscriptions and owned timers are free"
            );
        }
        if round == 0 {
            report_loss(directory, files, &mut reported);
        }
        let next_round = Instant::now() + INTERVAL;
        while !stop.load(SeqCst) && Instant::now() < next_round {
            let rest = grower.as_mut().map_or(INTERVAL, |grower| grower.look(client));
            std::thread::park_timeout(
                rest.min(next_round.saturating_duration_since(Instant::now())),
            );
        }
    }
    report_loss(directory, files, &mut reported);
}

/// Says which path no longer leads to the segment, unless that was `reported` last time.
fn report_loss(directory: &Directory, files: &SegmentFiles, reported: &mut Option<PathBuf>) {
    let location = directory.location();
    let lost = if directory.is_displaced() {
        Some(location.dir().to_owned())
    } else {
        files.are_lost(directory).unwrap_or(false).then(|| location.segment_path())
    };
    if let Some(path) = lost.as_ref().filter(|_| lost != *reported) {
        log::error!(
            logger: Relayed,
            "{path:?} is gone: it has been deleted, moved or replaced. This primary still serves \
             the processes that are attached, but no other can reach it; restart it and them"
        );
    }
    *reported = lost;
}
