//! The thread that looks for dead processes, so that no service core has to.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use shmtimer::Client;
use shmtimer::internal::ClientInternals;
use shmtimer_linux::{Engine, wake_socket_holder};

/// A death is to be dealt with within 100 ms, the sweep included.
const INTERVAL: Duration = Duration::from_millis(20);
/// Every so many rounds it looks for the sockets of processes that somebody else reclaimed.
const ROUNDS_PER_TIDYING: u32 = 256;

/// Reaps until `stop` is set and the thread unparked.
pub(crate) fn reap(client: &Client, stop: &AtomicBool) {
    let Ok(engine) = client.engine() else { return };
    for round in (0..ROUNDS_PER_TIDYING).cycle().take_while(|_| !stop.load(SeqCst)) {
        let dead = engine.reclaim();
        if round == 0 || !dead.is_empty() {
            remove_orphaned_sockets(client, engine);
        }
        for pid in dead {
            log::info!("process {pid} died; its lcores, subscriptions and owned timers are free");
        }
        std::thread::park_timeout(INTERVAL);
    }
}

fn remove_orphaned_sockets(client: &Client, engine: &Engine) {
    for entry in fs::read_dir(client.location().dir()).into_iter().flatten().flatten() {
        let holder = entry.file_name().to_str().and_then(wake_socket_holder);
        if holder.is_some_and(|holder| !engine.is_alive(holder)) {
            let _ = fs::remove_file(entry.path());
        }
    }
}
