//! The thread that takes back what dead processes held. There is no daemon to do it, and an
//! lcore that did would have to read the clock on every poll and stall for each sweep.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{io, ptr};

use nix::sys::signal::{SigSet, SigmaskHow};
use shmtimer::Client;
use shmtimer::internal::ClientInternals;

use crate::eal::{self, Level};

const INTERVAL: Duration = Duration::from_millis(50);

/// Dropping it ends the thread.
pub struct Reaper {
    thread: libc::pthread_t,
    stop: Sender<()>,
}

impl Reaper {
    pub fn start(client: &Client) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let client = client.clone();
        // The thread inherits this mask, so the program's signals never go to it.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        let thread = eal::spawn(c"shmtimer-reaper", move || reap(&client, &stopped));
        let _ = mask.thread_set_mask();
        Ok(Self { thread: thread?, stop })
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        // SAFETY: the thread is joinable, and is joined only here.
        unsafe { libc::pthread_join(self.thread, ptr::null_mut()) };
        eal::flush_log();
    }
}

fn reap(client: &Client, stop: &Receiver<()>) {
    let Ok(engine) = client.engine() else { return };
    while stop.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
        for pid in engine.recovery().reclaim_in_background() {
            eal::log_later(
                Level::Info,
                &format!("process {pid} is gone, and its timers in slot 0 too"),
            );
        }
    }
}
