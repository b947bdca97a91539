//! Messengers, bare sockets and child processes to talk to.

use std::io::{IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{env, thread};

use rustix::net::{self, AddressFamily, SendAncillaryMessage, SendFlags, SocketFlags, SocketType};
use shmtimer::internal::{Packet, connect, listen};
use shmtimer::messages::{Incoming, Message, Messenger};
use tempfile::TempDir;

/// A time-out that no passing test reaches.
pub const LONG: Duration = Duration::from_secs(20);
/// A time-out that is meant to be reached.
pub const SHORT: Duration = Duration::from_millis(50);
const CHILD_DIR: &str = "SHMTIMER_TEST_CHILD_DIR";

pub fn pair() -> (TempDir, Messenger, Messenger) {
    let dir = TempDir::new().unwrap();
    let primary = listen(dir.path(), None).unwrap();
    let secondary = connect(dir.path()).unwrap();
    (dir, primary, secondary)
}

pub fn message(name: &str, payload: &[u8]) -> Message {
    Message::new(name, payload).unwrap()
}

pub fn echo(messenger: &Messenger) {
    let handler = |_: &Messenger, incoming: Incoming| {
        let payload = incoming.message().payload().to_vec();
        let _ = incoming.reply(&payload);
    };
    messenger.register("echo", handler).unwrap();
}

pub fn echoes(messenger: &Messenger) -> usize {
    messenger.request(&message("echo", b""), LONG).unwrap().answered()
}

/// Hands all that comes for `name` to the test.
pub fn inbox(messenger: &Messenger, name: &str) -> Receiver<Incoming> {
    let (post, inbox) = mpsc::channel();
    messenger.register(name, move |_, incoming| drop(post.send(incoming))).unwrap();
    inbox
}

#[track_caller]
pub fn next<T>(inbox: &Receiver<T>) -> T {
    inbox.recv_timeout(LONG).unwrap()
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + LONG;
    while !holds() {
        assert!(Instant::now() < deadline, "it never came true");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Tells when every copy of a descriptor has been closed.
pub struct Tracer(UnixStream);

impl Tracer {
    pub fn new() -> (Self, OwnedFd) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(LONG)).unwrap();
        (Self(ours), theirs.into())
    }

    #[track_caller]
    pub fn assert_closed(mut self) {
        assert_eq!(self.0.read(&mut [0]).expect("a copy is still open"), 0);
    }
}

/// A secondary with no library behind it: it sends what it is told to, and never reads.
pub struct Bare(OwnedFd);

impl Bare {
    pub fn connect(dir: &Path) -> Self {
        let (unix, packets) = (AddressFamily::UNIX, SocketType::SEQPACKET);
        let socket = net::socket_with(unix, packets, SocketFlags::CLOEXEC, None).unwrap();
        net::connect(&socket, &net::SocketAddrUnix::new(dir.join("messages")).unwrap()).unwrap();
        Self(socket)
    }

    pub fn greet(&self, primary: &Messenger) {
        let before = primary.peers().unwrap();
        self.send(&Packet::Hello.encode(), &[]);
        eventually(|| primary.peers().unwrap() > before);
    }

    pub fn send(&self, bytes: &[u8], fds: &[BorrowedFd<'_>]) {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = net::SendAncillaryBuffer::new(&mut space);
        assert!(control.push(SendAncillaryMessage::ScmRights(fds)));
        net::sendmsg(&self.0, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL).unwrap();
    }
}

/// The calling test run again as a process of its own, where [`child_dir`] is `Some`.
pub struct Child(process::Child);

impl Child {
    pub fn spawn(dir: &Path) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", thread::current().name().unwrap()]).env(CHILD_DIR, dir);
        Self(command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap())
    }

    /// Sends `SIGKILL`. Its input stays open until the drop.
    pub fn kill(&mut self) {
        let input = self.0.stdin.take();
        self.0.kill().unwrap();
        self.0.wait().unwrap();
        self.0.stdin = input;
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn child_dir() -> Option<PathBuf> {
    env::var_os(CHILD_DIR).map(PathBuf::from)
}

/// Keeps a child until its test has ended. Safe to call after a fork.
pub fn linger() -> ! {
    let _ = rustix::io::read(std::io::stdin(), &mut [0]);
    exit(true)
}

pub fn exit(success: bool) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit((!success).into()) }
}
