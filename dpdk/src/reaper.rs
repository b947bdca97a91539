//! The thread that takes back what dead processes held. There is no daemon to do it, and an
//! lcore that did would have to read the clock on every poll and stall for each sweep.

use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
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

struct Work {
    client: Client,
    stop: Receiver<()>,
}

impl Reaper {
    pub fn start(client: &Client) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let work = Box::into_raw(Box::new(Work { client: client.clone(), stop: stopped }));
        // The thread inherits this mask, so the program's signals never go to it.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        let thread = eal::spawn(c"shmtimer-reaper", main, work.cast());
        let _ = mask.thread_set_mask();
        // SAFETY: with no thread to take it, the box is still ours.
        let thread = thread.inspect_err(|_| drop(unsafe { Box::from_raw(work) }))?;
        Ok(Self { thread, stop })
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        // SAFETY: the thread is joinable, and is joined only here.
        unsafe { libc::pthread_join(self.thread, ptr::null_mut()) };
    }
}

extern "C" fn main(work: *mut c_void) -> *mut c_void {
    // SAFETY: `start` gave this thread the box.
    let work = unsafe { Box::from_raw(work.cast::<Work>()) };
    let _ = catch_unwind(AssertUnwindSafe(move || reap(&work)));
    ptr::null_mut()
}

fn reap(work: &Work) {
    let Ok(engine) = work.client.engine() else { return };
    while work.stop.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
        for pid in engine.reclaim() {
            eal::log(Level::Info, &format!("process {pid} is gone, and its timers in slot 0 too"));
        }
    }
}
