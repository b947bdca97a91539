//! A thread that turns wake-ups on a futex into datagrams, for a subscriber that no socket reaches.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::{io, mem};

use shmtimer_layout::format::{Mailbox, SubscriberId};

use crate::fork::Origin;
use crate::mapping::Mapping;
use crate::wake::inbox::Inbox;
use crate::{clock, futex, thread};

/// How soon it tries again after a failed send, or looks in case a waker died, in nanoseconds.
const LONGEST_WAIT: u64 = 1_000_000_000;

/// Dropping it ends the thread.
pub struct Relay {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    origin: Origin,
}

struct Shared {
    mapping: Arc<Mapping>,
    subscriber: SubscriberId,
    stop: AtomicBool,
}

/// Wakes the relay of a subscriber, if it has one.
pub fn wake(mailbox: &Mailbox) {
    mailbox.relayed.fetch_add(1);
    futex::wake(&mailbox.relayed, !0);
}

impl Relay {
    /// Relays every wake-up from this call on.
    pub fn start(
        mapping: Arc<Mapping>,
        subscriber: SubscriberId,
        inbox: Arc<Inbox>,
    ) -> io::Result<Self> {
        let mut passed_on = mapping.segment().mailbox(subscriber).relayed.load();
        let shared = Arc::new(Shared { mapping, subscriber, stop: AtomicBool::new(false) });
        let theirs = shared.clone();
        let thread = thread::spawn("shmtimer-relay", move || {
            let segment = theirs.mapping.segment();
            let word = &segment.mailbox(subscriber).relayed;
            loop {
                let count = word.load();
                if theirs.stop.load(SeqCst) {
                    return;
                }
                if count != passed_on && inbox.fill().is_ok() {
                    passed_on = count;
                }
                futex::wait(word, count, clock::now() + LONGEST_WAIT, !0);
            }
        })?;
        Ok(Self { shared, thread: Some(thread), origin: Origin::here() })
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let Some(thread) = self.thread.take() else { return };
        if self.origin.is_inherited() {
            // A forked child has no such thread.
            return mem::forget(thread);
        }
        self.shared.stop.store(true, SeqCst);
        wake(self.shared.mapping.segment().mailbox(self.shared.subscriber));
        let _ = thread.join();
    }
}
