//! What ends the reactor's `poll` from another thread.
//!
//! It is a pipe, so that it also rings when the program closes all descriptors: `poll` keeps open
//! the files that it waits for, but not the writing end.

use std::io;
use std::os::fd::AsFd;

use nix::fcntl::OFlag;
use rustix::event::{PollFd, PollFlags};
use shmtimer_linux::{Descriptor, above_stdio};

pub(super) struct Bell {
    reader: Descriptor,
    writer: Descriptor,
}

impl Bell {
    pub(super) fn new() -> io::Result<Self> {
        let (reader, writer) =
            above_stdio(|| nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK))?;
        let writer = Descriptor::open_uninherited(|| io::Result::Ok(writer))?;
        Ok(Self { reader: Descriptor::adopt(reader)?, writer })
    }

    pub(super) fn is_lost(&self) -> bool {
        self.reader.is_lost() || self.writer.is_lost()
    }

    /// `poll` looks at the number anew when it is woken. A pipe's reading end is never writable,
    /// and nearly any file that has taken its number is.
    pub(super) fn watch(&self) -> Option<PollFd<'_>> {
        let reader = self.reader.get().ok()?.as_fd();
        Some(PollFd::from_borrowed_fd(reader, PollFlags::IN | PollFlags::OUT))
    }

    pub(super) fn ring(&self) {
        // With no reader, a write would raise SIGPIPE. With no room, it is ringing already.
        if let (Ok(_), Ok(writer)) = (self.reader.get(), self.writer.get()) {
            let _ = rustix::io::write(writer, &[0]);
        }
    }

    pub(super) fn silence(&self) {
        if let Ok(reader) = self.reader.get() {
            let _ = rustix::io::read(reader, &mut [0; 4096]);
        }
    }
}
