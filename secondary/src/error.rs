//! Everything that can go wrong, with its cure.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::{CallbackId, CoresError, Lcore, TimerId, messages};

/// A result whose error is this crate's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. Those that arming and cancelling give use no heap.
#[derive(thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields are")]
pub enum Error {
    /// There is no segment here, nor under any other prefix.
    #[error(
        "no primary has made {path:?}; start one with `shmtimer primary --file-prefix {prefix}`, \
         and the same --runtime-dir if you set one"
    )]
    #[non_exhaustive]
    NoSegment { path: PathBuf, prefix: String },
    /// There is no segment here, but there are others.
    #[error(
        "there is no segment at {path:?}; choose one of the prefixes in use ({}) with \
         SHMTIMER_FILE_PREFIX or --file-prefix, or start a primary with \
         `shmtimer primary --file-prefix {prefix}`, and the same --runtime-dir if you set one",
        others.join(", ")
    )]
    #[non_exhaustive]
    WrongPrefix { path: PathBuf, prefix: String, others: Vec<String> },
    /// A primary is laying the segment out or removing it.
    #[error("the segment at {path:?} is still being laid out; retry in a moment, or ask to wait")]
    #[non_exhaustive]
    NotReady { path: PathBuf },
    /// The segment belongs to another user.
    #[error(
        "no permission to open {path:?}: {obstacle}; run as its owner or in its group, or start \
         its primary with --group and a group of yours"
    )]
    #[non_exhaustive]
    PermissionDenied {
        path: PathBuf,
        #[doc(hidden)]
        obstacle: String,
    },
    /// Somebody else could have planted or changed the segment.
    #[error(
        "{path:?} cannot be trusted: {reason}; if you know its owner, run as that user, or else choose another --file-prefix"
    )]
    #[non_exhaustive]
    Untrusted { path: PathBuf, reason: String },
    /// The segment has another format than this build.
    #[error(
        "the segment at {path:?} has {found}, and this build reads {expected}; {}",
        format_cure(*migratable)
    )]
    #[non_exhaustive]
    WrongFormat {
        path: PathBuf,
        found: String,
        expected: String,
        #[doc(hidden)]
        migratable: bool,
    },
    /// The segment was made before the last reboot, so its deadlines mean nothing.
    #[error("the segment at {path:?} is from before a reboot; start a primary, which replaces it")]
    #[non_exhaustive]
    OtherBoot { path: PathBuf },
    /// The file is not a whole segment, and cannot be repaired.
    #[error(
        "{path:?} is not a usable segment: {reason}; once no process uses it, delete it with \
         `shmtimer remove --force`, its --file-prefix and any --runtime-dir"
    )]
    #[non_exhaustive]
    Unusable { path: PathBuf, reason: String },
    /// Part of the segment contradicts the rest.
    #[error(
        "{part} in the segment is damaged; run `shmtimer check --repair` with its --file-prefix \
         and any --runtime-dir"
    )]
    #[non_exhaustive]
    Damaged { part: &'static str },
    /// A prefix, directory, name or id is malformed or too long.
    #[error("{0}")]
    Invalid(String),
    /// The call makes no sense as it stands.
    #[error("{0}")]
    Misuse(&'static str),
    /// A core list is malformed, or names a CPU that is not there.
    #[error(transparent)]
    Cores(#[from] CoresError),
    /// Another process holds the lcore.
    #[error("lcore {lcore} is held by process {pid} ({name:?}); choose a core list without it")]
    #[non_exhaustive]
    LcoreTaken { lcore: Lcore, pid: u32, name: String },
    /// Every lcore is held, or has timers in a polled slot that wait for its next holder.
    #[error(
        "all 128 lcores are held or have timers in polled slots; stop a process, give some \
         fewer lcores, or name one in a core list"
    )]
    LcoresFull,
    /// No process holds the lcore, so a timer armed there might never be polled.
    #[error("no process holds lcore {lcore}; arm on one that is held (see `shmtimer status`)")]
    #[non_exhaustive]
    LcoreVacant { lcore: Lcore },
    /// The process table is full.
    #[error("256 processes are attached already; stop one, or use a second --file-prefix")]
    ProcessesFull,
    /// Every timer of the segment is allocated.
    #[error(
        "all {capacity} timers are in use; free some (`shmtimer list` shows them), or grow the \
         segment with `shmtimer resize --max-timers N`"
    )]
    #[non_exhaustive]
    TimersFull { capacity: usize },
    /// The segment does not have that many free timers in a row.
    #[error(
        "there are no {len} free timers in a row among the segment's {capacity}; allocate arrays \
         before single timers, or grow the segment with `shmtimer resize --max-timers N`"
    )]
    #[non_exhaustive]
    NoRoomForArray { len: usize, capacity: usize },
    /// Every slot is allocated.
    #[error("all 64 slots are taken; free one (`shmtimer status` shows how), or share one by name")]
    SlotsFull,
    /// Every callback ID is registered.
    #[error(
        "all 512 callback IDs are registered; reuse a name, and tell timers apart by their arg"
    )]
    CallbacksFull,
    /// Every shared subscription is taken.
    #[error("all 1,024 shared subscriptions are taken; end some, or let threads share one")]
    SubscribersFull,
    /// A new key needs more memory, and there is none to be had. Nothing was changed.
    #[error("no memory can be had for another key: {cause}; {}", key_cure(cause))]
    #[non_exhaustive]
    KeysFull { cause: io::Error },
    /// A slot has this name already.
    #[error("a slot or adapter of that name exists; look it up, or choose another name")]
    NameTaken,
    /// The slot cannot be freed yet.
    #[error("the slot holds {timers} timers; free them first (`shmtimer list` shows them)")]
    #[non_exhaustive]
    SlotInUse { timers: u32 },
    /// The id names no timer.
    #[error(
        "the timer id is stale: that timer was freed, or is another segment's; allocate a new one"
    )]
    StaleTimer,
    /// The id names no slot.
    #[error(
        "the slot id is stale: that slot or adapter was freed, or is another segment's; look it up or make it again"
    )]
    StaleSlot,
    /// The callback ID is not registered in this segment.
    #[error("the callback ID is not registered in this segment; get one from `register_callback`")]
    UnknownCallback,
    /// `manage` met a timer whose callback ID has no closure in this process.
    #[error(
        "timer {timer} fired for callback ID {callback}, which has no closure here; `bind` one first"
    )]
    #[non_exhaustive]
    Unbound { callback: CallbackId, timer: TimerId },
    /// The callback ID has a subscriber already, and the two are not both shared.
    #[error(
        "process {pid} subscribes to that callback ID already; end that subscription first, or make \
         them all shared"
    )]
    #[non_exhaustive]
    Subscribed { pid: u32 },
    /// Another thread is delivering the timer.
    #[error("process {pid} is delivering that timer; try again when it has finished")]
    #[non_exhaustive]
    Running { pid: u32 },
    /// A live process held a lock for the whole lock time-out. Nothing was changed.
    /// [`AttachOptions::lock_timeout`](crate::AttachOptions::lock_timeout) says which calls wait.
    #[error("process {pid} holds a lock and seems paused; resume it or kill it, and try again")]
    #[non_exhaustive]
    Locked { pid: u32 },
    /// The segment has grown, and this process cannot map the new part. Nothing was changed.
    #[error(
        "the segment has grown, and this process cannot map the new part: {cause}{}",
        cure("map", cause)
    )]
    #[non_exhaustive]
    Unmapped { cause: io::Error },
    /// The handle was inherited through `fork`.
    #[error("this handle belongs to the parent process; attach again after a fork")]
    Forked,
    /// Messages between processes could not be set up.
    #[error(transparent)]
    Messages(#[from] messages::Error),
    /// The kernel refused something.
    #[error("cannot {action} {path:?}: {cause}{}", cure(action, cause))]
    #[non_exhaustive]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
}

fn format_cure(migratable: bool) -> &'static str {
    if migratable {
        "stop the older release's processes and start this release's primary (`shmtimer primary`, \
         with the same --file-prefix and any --runtime-dir), which migrates every timer"
    } else {
        "use the same release of shmtimer as its primary"
    }
}

fn key_cure(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::ENOSPC) => {
            "cancel some keys, or enlarge the segment's file system (in Docker, with --shm-size) or \
             its pool of huge pages"
        }
        Some(libc::ENOMEM | libc::EAGAIN) => {
            "cancel some keys, free some memory, or raise `ulimit -v` or `ulimit -l`"
        }
        Some(libc::EFBIG) => "raise `ulimit -f` (LimitFSIZE= in a systemd unit)",
        Some(libc::EBADF) => "the program closed the segment's descriptor, so attach again",
        Some(libc::EBUSY) => "a process is paused while it grows the segment; resume it or kill it",
        Some(libc::EPERM | libc::ENOSYS) => "let this process call fallocate and flock",
        _ => "cancel some keys",
    }
}

/// What to do about the limits that daemons meet.
fn cure(action: &str, cause: &io::Error) -> &'static str {
    match (cause.raw_os_error(), action) {
        (Some(libc::EMFILE), _) => "; raise the limit on open files (ulimit -n)",
        (Some(libc::EAGAIN), "map") => {
            "; under mlockall, raise the limit on locked memory (ulimit -l) above its size"
        }
        (Some(libc::ENOMEM), "map") => "; raise the limit on address space (ulimit -v)",
        (Some(libc::EBADF), "map") => "; the program closed its descriptor, so attach again",
        _ => "",
    }
}

/// The message, so that `unwrap` and a `main` that returns the error show the cure.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[doc(hidden)]
impl From<shmtimer_linux::Error> for Error {
    fn from(error: shmtimer_linux::Error) -> Self {
        use shmtimer_linux::Error as Linux;
        match error {
            Linux::NoSegment { path, prefix } => Self::NoSegment { path, prefix },
            Linux::WrongPrefix { path, prefix, others } => {
                Self::WrongPrefix { path, prefix, others }
            }
            Linux::NotReady { path } => Self::NotReady { path },
            Linux::PermissionDenied { path, obstacle } => Self::PermissionDenied { path, obstacle },
            Linux::Untrusted { path, reason } => Self::Untrusted { path, reason },
            Linux::WrongFormat { path, found, expected, migratable } => {
                Self::WrongFormat { path, found, expected, migratable }
            }
            Linux::OtherBoot { path } => Self::OtherBoot { path },
            Linux::Unusable { path, reason } => Self::Unusable { path, reason },
            Linux::Io { action, path, cause } => Self::Io { action, path, cause },
        }
    }
}

/// For `map_err`: says what was being done to which file.
pub(crate) fn io_error<E: Into<io::Error>>(
    action: &'static str,
    path: &Path,
) -> impl FnOnce(E) -> Error {
    move |cause| Error::Io { action, path: path.to_owned(), cause: cause.into() }
}
