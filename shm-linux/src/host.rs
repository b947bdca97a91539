//! Linux, as the engine's host.
//!
//! The token of process entry `n` is an open-file-description lock on byte `n` of the segment's
//! file. The kernel drops it when the process dies, whatever its namespaces. It is taken on a
//! description opened for that alone: the one that was mapped lives on in any child's mapping.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};
use shmtimer_layout::Host;
use shmtimer_layout::format::{CallbackId, Holder, PROCESSES, Waiters};
use shmtimer_layout::sync::U32;

use crate::fork::UninheritedFile;
use crate::futex;

/// About how long the scheduler keeps a runnable thread waiting on a busy CPU.
const TIME_SLICE: Duration = Duration::from_millis(5);

thread_local!(static THREAD_ID: Cell<u32> = const { Cell::new(0) });

/// The engine of an attached process.
pub type Engine<'a> = shmtimer_layout::Engine<'a, LinuxHost>;

/// The host of one attachment.
pub struct LinuxHost {
    tokens: UninheritedFile,
    /// The kernel sees no conflict within one description, so its threads are kept apart here.
    taken: [AtomicBool; PROCESSES],
    dir: PathBuf,
    knocker: UnixDatagram,
    /// How long an operation waits for a paused process.
    pub lock_timeout: Duration,
}

impl LinuxHost {
    /// A host for the mapped `segment`, whose sockets are in `dir`.
    pub fn new(segment: &File, dir: PathBuf, lock_timeout: Duration) -> io::Result<Self> {
        // By descriptor, not by name: the name may be another segment's by now.
        let same_file = format!("/proc/self/fd/{}", segment.as_raw_fd());
        let tokens =
            UninheritedFile::open(|| File::options().read(true).write(true).open(same_file))?;
        let knocker = new_knocker()?;
        Ok(Self {
            tokens,
            taken: [const { AtomicBool::new(false) }; PROCESSES],
            dir,
            knocker,
            lock_timeout,
        })
    }

    /// Whether this process is a forked child of the one that attached.
    #[inline(always)]
    pub fn is_inherited(&self) -> bool {
        self.tokens.is_inherited()
    }

    /// The socket behind a subscription's descriptor.
    pub fn wake_socket(&self, callback: CallbackId, subscriber: Holder) -> PathBuf {
        self.dir.join(format!("wake-{}-{:x}", callback.0, subscriber.0))
    }

    fn set_token(&self, entry: usize, kind: i32) -> bool {
        fcntl(&*self.tokens, FcntlArg::F_OFD_SETLK(&byte(entry, kind))).is_ok()
    }
}

fn new_knocker() -> io::Result<UnixDatagram> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true).map(|()| socket)
}

/// The thread that forked has another id in the child.
pub(crate) fn forget_thread() {
    THREAD_ID.set(0);
}

/// The subscriber that made the socket of this name.
pub fn wake_socket_holder(name: &str) -> Option<Holder> {
    let (_, holder) = name.strip_prefix("wake-")?.split_once('-')?;
    u32::from_str_radix(holder, 16).ok().map(Holder)
}

fn byte(entry: usize, kind: i32) -> libc::flock {
    let (l_type, l_whence) = (kind as libc::c_short, libc::SEEK_SET as libc::c_short);
    libc::flock { l_type, l_whence, l_start: entry as libc::off_t, l_len: 1, l_pid: 0 }
}

/// Whether a description other than `segment`'s holds the token of `entry`. In doubt, one does.
pub fn token_is_held(segment: &File, entry: usize) -> bool {
    let mut lock = byte(entry, libc::F_WRLCK);
    let answered = fcntl(segment, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok();
    !answered || i32::from(lock.l_type) != libc::F_UNLCK
}

impl Host for LinuxHost {
    type Wait = Option<Instant>;

    /// Linux keeps thread ids below 2^22.
    #[inline(always)]
    fn thread(&self) -> u32 {
        if THREAD_ID.get() == 0 {
            THREAD_ID.set(nix::unistd::gettid().as_raw() as u32);
        }
        THREAD_ID.get()
    }

    fn take_token(&self, entry: usize) -> bool {
        if self.taken[entry].swap(true, SeqCst) {
            return false;
        }
        let taken = self.set_token(entry, libc::F_WRLCK);
        self.taken[entry].store(taken, SeqCst);
        taken
    }

    fn return_token(&self, entry: usize) {
        self.set_token(entry, libc::F_UNLCK);
        self.taken[entry].store(false, SeqCst);
    }

    fn token_is_held(&self, entry: usize) -> bool {
        token_is_held(&self.tokens, entry)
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

    fn wait_briefly(&self, since: &mut Self::Wait) -> bool {
        self.wait(since) && since.is_some_and(|since| since.elapsed() < TIME_SLICE)
    }

    fn wake(&self, word: &U32, mask: u32) {
        futex::wake(word, mask);
    }

    fn wake_subscriber(&self, callback: CallbackId, subscriber: Holder, word: &U32, how: Waiters) {
        if how.include(Waiters::THREAD) {
            futex::wake(word, !0);
        }
        if how.include(Waiters::DESCRIPTOR) {
            // Unread datagrams count against their sender, so other subscribers may have filled
            // ours. A new one fails only if this socket is full, and so readable, or is gone.
            let path = self.wake_socket(callback, subscriber);
            let knock = |socket: &UnixDatagram| socket.send_to(&[0], &path);
            if knock(&self.knocker).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
                let _ = new_knocker().and_then(|socket| knock(&socket));
            }
        }
    }
}
