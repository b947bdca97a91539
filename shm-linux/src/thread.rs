//! Threads of ours in a process that is not.

use std::io;
use std::thread::{Builder, JoinHandle};

use nix::sys::signal::Signal::{
    SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGPROF, SIGSEGV, SIGSYS, SIGTRAP,
};
use nix::sys::signal::{SigSet, SigmaskHow};

/// Starts a thread that takes none of the program's signals, so that one which the program blocks
/// later, for `signalfd` or `sigwait`, still goes there. Faults and profilers still reach it.
pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let mut signals = SigSet::all();
    for own in [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGPROF, SIGSEGV, SIGSYS, SIGTRAP] {
        signals.remove(own);
    }
    let before = signals.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let thread = Builder::new().name(name.to_owned()).spawn(body);
    // It fails only on arguments that are not valid.
    let _ = before.thread_set_mask();
    thread
}

/// The signals that a thread of the program blocks.
#[derive(Clone, Copy)]
pub struct SignalMask(SigSet);

impl SignalMask {
    /// The calling thread's.
    pub fn current() -> Self {
        Self(SigSet::thread_get_mask().unwrap_or(SigSet::empty()))
    }

    /// Runs the program's own code, on a thread of ours, with this mask. Its children inherit it.
    pub fn apply_during<T>(self, code: impl FnOnce() -> T) -> T {
        struct Restore(nix::Result<SigSet>);
        impl Drop for Restore {
            fn drop(&mut self) {
                let _ = self.0.and_then(|ours| ours.thread_set_mask());
            }
        }
        let _restore = Restore(self.0.thread_swap_mask(SigmaskHow::SIG_SETMASK));
        code()
    }
}
