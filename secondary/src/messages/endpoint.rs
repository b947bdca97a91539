//! Where connections come from: the socket file, listened on or connected to.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::{self, Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use shmtimer_linux::Descriptor;

use super::Error;

const FILE_NAME: &str = "messages";
const FLAGS: SocketFlags = SocketFlags::CLOEXEC.union(SocketFlags::NONBLOCK);
/// `sun_path` holds 108 bytes, with the terminator.
const MAX_ADDRESS: usize = 107;

pub(super) struct Endpoint {
    path: PathBuf,
    /// The primary's.
    listener: Option<Descriptor>,
    /// Whom the listener admits, beside its owner.
    group: Option<u32>,
    /// The device and inode of the listener's file. No other file at the path is ever removed.
    bound: Option<(u64, u64)>,
}

impl Endpoint {
    pub(super) fn secondary(dir: &Path) -> Result<Self, Error> {
        let path = dir.join(FILE_NAME);
        // Absolute, so that reconnecting and removing survive a change of directory.
        let path = path::absolute(&path).map_err(|cause| Error::Socket { path, cause })?;
        Ok(Self { path, listener: None, group: None, bound: None })
    }

    pub(super) fn primary(dir: &Path, group: Option<u32>) -> Result<Self, Error> {
        let mut endpoint = Self::secondary(dir)?;
        endpoint.group = group;
        endpoint.listen().map_err(|cause| endpoint.error(cause))?;
        Ok(endpoint)
    }

    fn listen(&mut self) -> io::Result<()> {
        let descriptor = new_socket()?;
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        // The file is born with the socket's mode less the umask, so it is never too open.
        rustix::fs::fchmod(descriptor.get()?, Mode::RUSR | Mode::WUSR)?;
        self.with_address(|address| Ok(net::bind(descriptor.get()?, address)?))?;
        self.bound = self.file_at_path();
        let socket = self.listener.insert(descriptor);
        lchown(&self.path, None, self.group)?;
        let mode = if self.group.is_some() { 0o660 } else { 0o600 };
        fs::set_permissions(&self.path, Permissions::from_mode(mode))?;
        Ok(net::listen(socket.get()?, libc::SOMAXCONN)?)
    }

    pub(super) fn is_primary(&self) -> bool {
        self.listener.is_some()
    }

    pub(super) fn listener(&self) -> Option<BorrowedFd<'_>> {
        self.listener.as_ref()?.get().ok().map(AsFd::as_fd)
    }

    /// Listens again if the program has closed the listener, and its file is still there.
    pub(super) fn restore(&mut self) -> Result<(), Error> {
        if self.listener.as_ref().is_some_and(Descriptor::is_lost) && self.owns_the_file() {
            self.listen().map_err(|cause| self.error(cause))?;
        }
        Ok(())
    }

    /// Accepts or makes a connection, without waiting. `None` if nobody is at the other end yet.
    pub(super) fn open(&self) -> Result<Option<Descriptor>, Error> {
        let opened = match &self.listener {
            Some(listener) => listener
                .get()
                .and_then(|listener| Descriptor::open(|| net::accept_with(listener, FLAGS))),
            None => new_socket().and_then(|socket| {
                self.with_address(|address| Ok(net::connect(socket.get()?, address)?))
                    .map(|()| socket)
            }),
        };
        match opened {
            Ok(socket) => Ok(Some(socket)),
            Err(cause) => match Errno::from_io_error(&cause) {
                Some(Errno::AGAIN | Errno::NOENT | Errno::CONNREFUSED | Errno::CONNABORTED) => {
                    Ok(None)
                }
                _ => Err(self.error(cause)),
            },
        }
    }

    /// A path too long for an address is reached through a descriptor of its directory.
    fn with_address(&self, call: impl FnOnce(&SocketAddrUnix) -> io::Result<()>) -> io::Result<()> {
        match self.path.parent() {
            Some(dir) if self.path.as_os_str().len() > MAX_ADDRESS => {
                let dir = Descriptor::open(|| {
                    rustix::fs::open(dir, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
                })?;
                let short = format!("/proc/thread-self/fd/{}/{FILE_NAME}", dir.get()?.as_raw_fd());
                call(&SocketAddrUnix::new(short)?)
            }
            _ => call(&SocketAddrUnix::new(&self.path)?),
        }
    }

    fn owns_the_file(&self) -> bool {
        self.bound.is_some() && self.bound == self.file_at_path()
    }

    fn file_at_path(&self) -> Option<(u64, u64)> {
        self.path.symlink_metadata().ok().map(|file| (file.dev(), file.ino()))
    }

    fn error(&self, cause: io::Error) -> Error {
        Error::Socket { path: self.path.clone(), cause }
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        if self.owns_the_file() {
            // A file left behind is harmless: the next primary replaces it.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn new_socket() -> io::Result<Descriptor> {
    Descriptor::open(|| net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, FLAGS, None))
}
