//! One connection: packets and descriptors in and out, and the bounds on both directions.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, Shutdown,
};
use shmtimer_linux::{Descriptor, PassedFds, above_stdio};

use super::MAX_FDS;
use super::packet::{MAX_PACKET, Packet};

/// How long a sender waits for room in a peer's socket.
pub(super) const PATIENCE: Duration = Duration::from_secs(1);
/// How many of a peer's messages and descriptors may wait for the handlers before it goes unread.
const MAX_BACKLOG: usize = 512;
const CONTROL_SPACE: usize = rustix::cmsg_space!(ScmRights(MAX_FDS));

pub(super) type PeerId = u64;

pub(super) struct Peer {
    pub(super) id: PeerId,
    socket: Descriptor,
    /// A sender ran out of patience, and none waits again until a packet has gone through.
    stalled: AtomicBool,
    /// A count that guards no data, hence relaxed.
    backlog: AtomicUsize,
}

pub(super) enum Received<'a> {
    Packet(&'a [u8], PassedFds),
    /// Too long, or this process had no room for its descriptors.
    Truncated,
    /// The end of the connection, or a packet of no bytes: the kernel reports them alike.
    Empty,
}

impl Peer {
    pub(super) fn new(id: PeerId, socket: Descriptor) -> Self {
        Self { id, socket, stalled: AtomicBool::new(false), backlog: AtomicUsize::new(0) }
    }

    /// If the program has closed it, the connection is broken.
    pub(super) fn socket(&self) -> Result<BorrowedFd<'_>, Errno> {
        self.socket.get().map(AsFd::as_fd).map_err(|_| Errno::PIPE)
    }

    /// Ends the connection, even if a forked child holds it too. Both sides can still read what
    /// was sent before.
    pub(super) fn hang_up(&self) {
        let _ = self.socket().and_then(|socket| net::shutdown(socket, Shutdown::Both));
    }

    pub(super) fn try_send(&self, packet: Packet<'_>, fds: &[BorrowedFd<'_>]) -> Result<(), Errno> {
        let mut space = [MaybeUninit::uninit(); CONTROL_SPACE];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !fds.is_empty() && !control.push(SendAncillaryMessage::ScmRights(fds)) {
            return Err(Errno::MSGSIZE);
        }
        let bytes = packet.encode();
        net::sendmsg(self.socket()?, &[IoSlice::new(&bytes)], &mut control, SendFlags::NOSIGNAL)?;
        self.stalled.store(false, Relaxed);
        Ok(())
    }

    /// Sends, waiting for room until `deadline` unless the peer is known to have stalled.
    pub(super) fn send(
        &self,
        packet: Packet<'_>,
        fds: &[BorrowedFd<'_>],
        deadline: Instant,
    ) -> io::Result<()> {
        loop {
            match self.try_send(packet, fds) {
                Err(Errno::AGAIN) => {}
                result => return Ok(result?),
            }
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() || self.stalled.load(Relaxed) {
                self.stalled.store(true, Relaxed);
                let why = "a peer is not reading; send again once it has caught up";
                return Err(io::Error::new(ErrorKind::WouldBlock, why));
            }
            wait(&mut [PollFd::new(&self.socket()?, PollFlags::OUT)], left)?;
        }
    }

    pub(super) fn receive<'a>(
        &self,
        buffer: &'a mut [u8; MAX_PACKET],
    ) -> Result<Received<'a>, Errno> {
        let mut space = [MaybeUninit::uninit(); CONTROL_SPACE];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let parts = &mut [IoSliceMut::new(buffer)];
        let (socket, flags) = (self.socket()?, RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT);
        let got = above_stdio(|| net::recvmsg(socket, parts, &mut control, flags))?;
        let mut fds = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                fds.extend(rights);
            }
        }
        let Ok(fds) = PassedFds::received(fds) else { return Ok(Received::Truncated) };
        Ok(match got.bytes {
            _ if got.flags.intersects(ReturnFlags::TRUNC | ReturnFlags::CTRUNC) => {
                Received::Truncated
            }
            0 => Received::Empty,
            length => Received::Packet(&buffer[..length], fds),
        })
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.backlog.load(Relaxed) > 0
    }

    pub(super) fn is_throttled(&self) -> bool {
        self.backlog.load(Relaxed) >= MAX_BACKLOG
    }

    pub(super) fn add_backlog(&self, weight: usize) {
        self.backlog.fetch_add(weight, Relaxed);
    }

    /// Returns whether that lifted the throttle.
    pub(super) fn remove_backlog(&self, weight: usize) -> bool {
        let before = self.backlog.fetch_sub(weight, Relaxed);
        before >= MAX_BACKLOG && before - weight < MAX_BACKLOG
    }
}

/// Sends to each of `peers`, and returns the failures. Those with room are served before any
/// other is waited for.
pub(super) fn broadcast(
    peers: &[Arc<Peer>],
    packet: Packet<'_>,
    fds: &[BorrowedFd<'_>],
    patience: Duration,
) -> Vec<(PeerId, io::Error)> {
    let deadline = Instant::now() + patience;
    let slow = Vec::from_iter(peers.iter().filter(|peer| peer.try_send(packet, fds).is_err()));
    let failure = |peer: &Arc<Peer>| Some((peer.id, peer.send(packet, fds, deadline).err()?));
    slow.into_iter().filter_map(failure).collect()
}

/// Whether a send failed because the peer is no more.
pub(super) fn is_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
}

/// `poll`, which a signal may end early.
pub(super) fn wait(fds: &mut [PollFd<'_>], timeout: Duration) -> Result<(), Errno> {
    let timeout = Timespec::try_from(timeout).ok();
    match poll(fds, timeout.as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(()),
        Err(errno) => Err(errno),
    }
}
