//! Keeping a forked child from passing for its parent.
//!
//! A lock on an open file description lasts until its last descriptor is closed, so a child that
//! kept one would make a dead parent look alive. A fork handler closes them in the child.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

/// How many forks lie between the first process and this one.
static DEPTH: AtomicU32 = AtomicU32::new(0);
static DESCRIPTORS: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

thread_local! {
    /// Held across a fork, so that no descriptor is open but not yet listed.
    static FORKING: RefCell<Option<MutexGuard<'static, Vec<RawFd>>>> = const { RefCell::new(None) };
}

fn descriptors() -> MutexGuard<'static, Vec<RawFd>> {
    DESCRIPTORS.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    let _ = FORKING.try_with(|held| held.replace(Some(descriptors())));
}

extern "C" fn in_parent() {
    let _ = FORKING.try_with(RefCell::take);
}

extern "C" fn in_child() {
    DEPTH.fetch_add(1, Relaxed);
    crate::clock::forget_namespace();
    crate::host::forget_thread();
    if let Ok(Some(mut descriptors)) = FORKING.try_with(RefCell::take) {
        for descriptor in descriptors.drain(..) {
            // SAFETY: its `UninheritedFile` now counts as inherited, and never closes it again.
            unsafe { libc::close(descriptor) };
        }
    }
}

pub(crate) fn watch_forks() {
    static WATCHING: Once = Once::new();
    WATCHING.call_once(|| {
        // SAFETY: the handlers only lock, unlock and close, and never unwind.
        unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) };
    });
}

/// A file that is closed in a forked child, where it must not be used.
pub struct UninheritedFile {
    file: ManuallyDrop<File>,
    depth: u32,
}

impl UninheritedFile {
    /// Runs `open`, with forks held off.
    pub fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        watch_forks();
        let mut descriptors = descriptors();
        let file = open()?;
        descriptors.push(file.as_raw_fd());
        Ok(Self { file: ManuallyDrop::new(file), depth: DEPTH.load(Relaxed) })
    }

    /// Whether this process is a forked child of the one that opened it.
    #[inline(always)]
    pub fn is_inherited(&self) -> bool {
        self.depth != DEPTH.load(Relaxed)
    }
}

impl Deref for UninheritedFile {
    type Target = File;

    fn deref(&self) -> &File {
        assert!(!self.is_inherited(), "the file was closed by a fork");
        &self.file
    }
}

impl Drop for UninheritedFile {
    fn drop(&mut self) {
        if !self.is_inherited() {
            let mut descriptors = descriptors();
            descriptors.retain(|&descriptor| descriptor != self.file.as_raw_fd());
            // SAFETY: the file is not used again, and no fork has closed it.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        }
    }
}
