//! Linux, as the engine's host.

use std::cell::Cell;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use shmtimer_layout::Host;
use shmtimer_layout::format::{SubscriberId, Waiters};
use shmtimer_layout::sync::U32;

use crate::fork::{Origin, on_fork};
use crate::futex;
use crate::mapping::Mapping;
use crate::tokens::Tokens;
use crate::wake::inbox::Network;
use crate::wake::waker::Waker;
use crate::wake::watch::SharedWatch;

thread_local!(static THREAD_ID: Cell<u32> = const { Cell::new(0) });

/// The engine of an attached process.
pub type Engine<'a> = shmtimer_layout::Engine<'a, LinuxHost>;

/// The host of one attachment.
pub struct LinuxHost {
    origin: Origin,
    pub(crate) mapping: Arc<Mapping>,
    pub(crate) tokens: Tokens,
    pub(crate) watch: SharedWatch,
    waker: Waker,
    /// How long an operation waits for a paused process.
    pub lock_timeout: Duration,
}

impl LinuxHost {
    pub(crate) fn new(
        mapping: Arc<Mapping>,
        path: PathBuf,
        lock_timeout: Duration,
    ) -> io::Result<Self> {
        /// The thread that forked has another id in the child.
        extern "C" fn forget_thread() {
            THREAD_ID.set(0);
        }
        static WATCHING: Once = Once::new();
        WATCHING.call_once(|| on_fork(None, None, forget_thread));
        let (tokens, waker) = (Tokens::new(mapping.clone(), path)?, Waker::new()?);
        let watch = SharedWatch::default();
        Ok(Self { origin: Origin::here(), mapping, tokens, watch, waker, lock_timeout })
    }

    /// Whether this process is a forked child of the one that attached.
    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.origin.is_inherited()
    }

    /// Fails if it cannot tell the dead from the living: the program has closed our descriptors,
    /// and the segment's file cannot be opened again.
    pub fn check_liveness(&self) -> io::Result<()> {
        self.tokens.with_file(|_| ())
    }

    /// Whether some process or thread is using the token of `process`, as one that reclaims it does.
    pub fn token_is_in_use(&self, process: usize) -> bool {
        self.tokens.is_in_use(process)
    }

    /// Sends the wake-ups that could not be sent before. A primary calls it now and then.
    pub fn retry_wake_ups(&self) {
        self.waker.retry(&self.mapping.segment(), &self.tokens);
    }

    pub(crate) fn network(&self) -> Network {
        self.waker.network()
    }
}

impl Host for LinuxHost {
    type Wait = Option<Instant>;

    /// Linux keeps thread ids below 2^22.
    #[inline]
    fn thread(&self) -> u32 {
        if THREAD_ID.get() == 0 {
            THREAD_ID.set(nix::unistd::gettid().as_raw() as u32);
        }
        THREAD_ID.get()
    }

    fn take_token(&self, process: usize) -> bool {
        self.tokens.take(process)
    }

    fn return_token(&self, process: usize) {
        self.tokens.give_back(process);
    }

    fn token_is_held(&self, process: usize) -> bool {
        self.tokens.is_held_elsewhere(process)
    }

    /// Yields at first, for a holder that was only preempted; then sleeps ever longer.
    fn wait(&self, since: &mut Self::Wait) -> bool {
        let waited = since.get_or_insert_with(Instant::now).elapsed();
        if waited < Duration::from_micros(200) {
            std::thread::yield_now();
        } else {
            std::thread::sleep((waited / 8).min(Duration::from_millis(2)));
        }
        waited < self.lock_timeout
    }

    fn now(&self) -> u64 {
        crate::clock::now()
    }

    fn wake(&self, word: &U32, mask: u32) {
        futex::wake(word, mask);
    }

    fn wake_subscriber(&self, id: SubscriberId, word: &U32, how: Waiters) {
        if how.include(Waiters::THREAD) {
            futex::wake(word, !0);
        }
        if how.include(Waiters::DESCRIPTOR) {
            self.waker.wake(&self.mapping.segment(), &self.tokens, id);
        }
    }
}
