//! The socket that a subscriber is woken through.
//!
//! An abstract name needs no file, so it also has no owner and no mode. It is random, and bound
//! before it is published, so nobody can take it first. A filter drops every datagram that lacks
//! the segment's salt, so only those who can read the segment can wake its subscribers.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};
use rustix::io::Errno;
use rustix::net::{
    self, AddressFamily, RecvFlags, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
};

use crate::descriptor::Descriptor;

/// Since Linux 5.14.
const SO_NETNS_COOKIE: i32 = 71;
/// More datagrams than an inbox holds, so that a flood cannot keep its reader for ever.
const MOST_DRAINED: usize = 1024;

/// A network namespace, or zero if the kernel would not say which.
#[derive(Clone, Copy, Debug)]
pub struct Network(pub u32);

impl Network {
    pub fn is(self, other: Self) -> bool {
        self.0 == other.0 && self.0 != 0
    }
}

/// An inbox, as the segment names it: its network namespace, then the 32 bits of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub u64);

impl Address {
    /// There is no inbox to send to. The subscriber has a relay, or no descriptor.
    pub const NONE: Self = Self(0);

    pub fn network(self) -> Network {
        Network((self.0 >> 32) as u32)
    }

    fn name(self) -> Result<SocketAddrUnix, Errno> {
        let mut name = *b"shmtimer-wake-........";
        for (place, digit) in name.iter_mut().rev().take(8).enumerate() {
            *digit = b"0123456789abcdef"[(self.0 >> (4 * place)) as usize % 16];
        }
        SocketAddrUnix::new_abstract_name(&name)
    }
}

/// A datagram socket. It stays in the network namespace that it was made in.
#[derive(Debug)]
pub struct Socket {
    pub descriptor: Descriptor,
    pub network: Network,
}

impl Socket {
    pub fn new() -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let open = || net::socket_with(AddressFamily::UNIX, SocketType::DGRAM, flags, None);
        let descriptor = Descriptor::open(open)?;
        let (mut cookie, mut len) = (0_u64, size_of::<u64>() as libc::socklen_t);
        let (fd, value) = (descriptor.get()?.as_raw_fd(), (&raw mut cookie).cast());
        // SAFETY: `value` has room for `len` bytes.
        if unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, SO_NETNS_COOKIE, value, &raw mut len) }
            != 0
        {
            cookie = std::fs::metadata("/proc/thread-self/ns/net").map_or(0, |net| net.ino());
        }
        Ok(Self { descriptor, network: Network(cookie as u32) })
    }

    pub fn send(&self, to: Address, salt: u32) -> io::Result<()> {
        net::sendto(self.descriptor.get()?, &salt.to_be_bytes(), SendFlags::NOSIGNAL, &to.name()?)?;
        Ok(())
    }

    fn accept_only(&self, salt: u32) -> io::Result<()> {
        let step = |code: u32, k, jf| sock_filter { code: code as u16, jt: 0, jf, k };
        let mut steps = [
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ | BPF_K, salt, 1),
            step(BPF_RET | BPF_K, u32::MAX, 0),
            step(BPF_RET | BPF_K, 0, 0),
        ];
        let program = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        let (value, len) = ((&raw const program).cast(), size_of_val(&program) as libc::socklen_t);
        let fd = self.descriptor.get()?.as_raw_fd();
        // Where filters are refused, strangers can cause needless wake-ups, but cannot stop one.
        // SAFETY: `program` and its steps outlive the call, which copies them.
        unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, value, len) };
        Ok(())
    }
}

#[derive(Debug)]
pub struct Inbox {
    pub socket: Socket,
    pub address: Address,
    salt: u32,
}

impl Inbox {
    pub fn new(salt: u32) -> io::Result<Self> {
        let socket = Socket::new()?;
        socket.accept_only(salt)?;
        loop {
            let address = Address(u64::from(socket.network.0) << 32 | u64::from(random() | 1));
            match net::bind(socket.descriptor.get()?, &address.name()?) {
                Err(Errno::ADDRINUSE) => {}
                bound => return Ok(bound.map(|()| Self { socket, address, salt })?),
            }
        }
    }

    /// Makes it readable. It sends to itself, which needs no further descriptor.
    pub fn fill(&self) -> io::Result<()> {
        match self.socket.send(self.address, self.salt) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(()),
            outcome => outcome,
        }
    }

    pub fn drain(&self) -> io::Result<()> {
        let socket = self.socket.descriptor.get()?;
        let _ = (0..MOST_DRAINED)
            .try_for_each(|_| net::recv(socket, &mut [0; 4], RecvFlags::DONTWAIT).map(drop));
        Ok(())
    }
}

/// The standard library keys each hasher differently, from the kernel's randomness.
fn random() -> u32 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()) as u32
}
