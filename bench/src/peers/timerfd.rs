//! A timerfd on `CLOCK_MONOTONIC`, set to an absolute time and read with a blocking `read`.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::ptr;

use anyhow::{Result, ensure};

use crate::clock::SECOND;
use crate::interface::Sleeper;

pub struct TimerFd(File);

impl Sleeper for TimerFd {
    fn new() -> Result<Self> {
        // SAFETY: the call takes no pointers.
        let fd = unsafe { libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_CLOEXEC) };
        ensure!(fd >= 0, "timerfd_create: {}", io::Error::last_os_error());
        // SAFETY: the descriptor is open and has no other owner.
        Ok(Self(unsafe { File::from_raw_fd(fd) }))
    }

    fn sleep_until(&mut self, deadline: u64) -> Result<()> {
        let timespec =
            |ns: u64| libc::timespec { tv_sec: (ns / SECOND) as _, tv_nsec: (ns % SECOND) as _ };
        let setting = libc::itimerspec { it_interval: timespec(0), it_value: timespec(deadline) };
        let (fd, flags) = (self.0.as_raw_fd(), libc::TFD_TIMER_ABSTIME);
        // SAFETY: `setting` is valid, and the old setting may be null.
        let status = unsafe { libc::timerfd_settime(fd, flags, &setting, ptr::null_mut()) };
        ensure!(status == 0, "timerfd_settime: {}", io::Error::last_os_error());
        Ok(self.0.read_exact(&mut [0; 8])?)
    }
}
