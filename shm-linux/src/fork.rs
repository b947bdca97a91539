//! Telling a forked child from its parent.

use std::sync::Once;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// How many forks lie between the first process and this one.
static DEPTH: AtomicU32 = AtomicU32::new(0);

/// The process in which something was made.
#[derive(Clone, Copy, Debug)]
pub struct Origin(u32);

impl Origin {
    pub fn here() -> Self {
        extern "C" fn count() {
            DEPTH.fetch_add(1, Relaxed);
        }
        static COUNTING: Once = Once::new();
        COUNTING.call_once(|| on_fork(None, None, count));
        Self(DEPTH.load(Relaxed))
    }

    /// Whether this process is a forked child of that one.
    #[inline]
    pub fn is_inherited(self) -> bool {
        self.0 != DEPTH.load(Relaxed)
    }
}

type Handler = unsafe extern "C" fn();

/// Has every later `fork` of the C library call these.
pub fn on_fork(
    before: Option<extern "C" fn()>,
    parent: Option<extern "C" fn()>,
    child: extern "C" fn(),
) {
    let [before, parent] = [before, parent].map(|handler| handler.map(|safe| safe as Handler));
    // SAFETY: the handlers are safe functions that cannot unwind.
    unsafe { libc::pthread_atfork(before, parent, Some(child)) };
}
