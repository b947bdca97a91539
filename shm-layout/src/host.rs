//! What the algorithms need from the kernel.

use crate::format::{SubscriberId, Waiters};
use crate::sync::U32;

/// The kernel, as one attached process sees it.
///
/// Each index in the process table has a *token*, which at most one process holds and which the
/// kernel takes back when that process dies.
pub trait Host {
    /// What [`Host::wait`] remembers between the turns of one wait.
    type Wait: Default;

    /// A number below 2^22 that no other live thread of this process has.
    fn thread(&self) -> u32;

    /// Nanoseconds on a clock that all processes share. It times stalls, and never a timer.
    fn now(&self) -> u64;

    /// Takes the token of `process`, unless it is held, by this process too.
    fn take_token(&self, process: usize) -> bool;

    fn return_token(&self, process: usize);

    /// Whether another process holds the token of `process`. In doubt, it does.
    fn token_is_held(&self, process: usize) -> bool;

    /// Gives up the CPU for a moment. Returns false when it is time to stop waiting.
    fn wait(&self, wait: &mut Self::Wait) -> bool;

    /// Wakes the threads that sleep on `word` with any bit of `mask`.
    fn wake(&self, word: &U32, mask: u32);

    /// Wakes a subscriber, which sleeps on `word` or waits for its descriptor.
    fn wake_subscriber(&self, id: SubscriberId, word: &U32, how: Waiters);
}
