//! What daemons do to themselves, for a child to do.

use std::fs::{self, Permissions};
use std::io::{ErrorKind, Read, Write};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, RawFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::{prctl, signal::Signal};
use nix::unistd::{Gid, Uid, chdir, chroot, setgid, setgroups, setuid};
use shmtimer::{Arm, Subscription};

use super::{MS, PATIENCE, eventually, location, send};

/// Every number that a child has open, but its standard streams.
pub const NUMBERS: Range<RawFd> = 3..64;

pub fn close(number: RawFd) {
    // SAFETY: it takes descriptors from under their owners, which is what is being tested.
    unsafe { libc::close(number) };
}

pub fn close_all() {
    NUMBERS.for_each(close);
}

pub fn is_open(number: RawFd) -> bool {
    // SAFETY: it only asks.
    unsafe { libc::fcntl(number, libc::F_GETFD) >= 0 }
}

/// Makes every number a duplicate of `fd`.
pub fn reuse_all(fd: BorrowedFd<'_>) {
    for number in NUMBERS {
        // SAFETY: as for `close`.
        eventually("the number is not being opened", || unsafe {
            libc::dup2(fd.as_raw_fd(), number) == number
        });
    }
}

/// A socket of the program's that has taken every number, with a byte waiting in it.
pub struct Decoy([UnixStream; 2]);

impl Decoy {
    pub fn take_every_number() -> Self {
        let ends = <[_; 2]>::from(UnixStream::pair().unwrap()).map(|end| {
            end.set_nonblocking(true).unwrap();
            // SAFETY: the duplicate is new, and nothing else owns it.
            unsafe { UnixStream::from_raw_fd(libc::fcntl(end.as_raw_fd(), libc::F_DUPFD, 200)) }
        });
        (&ends[1]).write_all(b"x").unwrap();
        reuse_all(std::os::fd::AsFd::as_fd(&ends[0]));
        Self(ends)
    }

    /// Asserts that nothing has closed it, read it, written to it or shut it down.
    #[track_caller]
    pub fn assert_untouched(&self) {
        let closed = Vec::from_iter(NUMBERS.filter(|&number| !is_open(number)));
        assert_eq!(closed, [], "the program's descriptors were closed");
        let read = |mut end: &UnixStream| end.read(&mut [0; 64]).map_err(|error| error.kind());
        assert_eq!(self.0.each_ref().map(read), [Ok(1), Err(ErrorKind::WouldBlock)]);
    }
}

pub fn give_up_root() {
    setgroups(&[]).unwrap();
    setgid(Gid::from_raw(65_534)).unwrap();
    setuid(Uid::from_raw(65_534)).unwrap();
    // A change of user clears it.
    prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
}

/// Makes an empty directory the root.
pub fn enter_jail() {
    let jail = location().runtime_dir().join("jail");
    fs::create_dir_all(&jail).unwrap();
    fs::set_permissions(&jail, Permissions::from_mode(0o755)).unwrap();
    chroot(&jail).unwrap();
    chdir("/").unwrap();
}

/// Sets a soft limit, and returns what it was.
pub fn set_limit(resource: libc::__rlimit_resource_t, soft: u64) -> u64 {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` outlives both calls.
    unsafe {
        assert_eq!(libc::getrlimit(resource, &raw mut limit), 0);
        let before = std::mem::replace(&mut limit.rlim_cur, soft);
        assert_eq!(libc::setrlimit(resource, &raw const limit), 0);
        before
    }
}

pub fn threads() -> usize {
    fs::read_dir("/proc/self/task").unwrap().count()
}

pub fn is_readable(subscription: &Subscription, within: Duration) -> bool {
    let mut fds = [PollFd::new(subscription.fd().unwrap(), PollFlags::POLLIN)];
    poll(&mut fds, PollTimeout::try_from(within).unwrap()).unwrap() == 1
}

/// The argument of the next expiry, looked for only when the descriptor says so.
#[track_caller]
pub fn await_through_descriptor(subscription: &Subscription) -> u64 {
    loop {
        assert!(is_readable(subscription, PATIENCE / 6), "the descriptor is silent");
        if let Some(delivery) = subscription.try_recv().unwrap() {
            return delivery.arg();
        }
    }
}

/// Waits until the descriptor is not readable.
#[track_caller]
pub fn settle(subscription: &Subscription) {
    eventually("the descriptor rests", || {
        subscription.try_recv().unwrap().is_none() && !is_readable(subscription, 5 * MS)
    });
}

/// Asserts that the descriptor rests, wakes for a timer, and rests again, a few times over.
#[track_caller]
pub fn assert_wakes(subscription: &Subscription) {
    for round in 0..3 {
        settle(subscription);
        send(subscription.client(), Arm::after(MS).callback(subscription.callback()).arg(round));
        assert_eq!(await_through_descriptor(subscription), round);
    }
    settle(subscription);
}
