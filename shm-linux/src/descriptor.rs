//! File descriptors in a process that is not ours.
//!
//! The program may have closed its standard streams, and may close or reuse any number at any
//! time. So a [`Descriptor`] is never 0, 1 or 2, and its number is checked before every use and
//! before it is closed. Three things tell it from whatever else may have that number by then:
//!
//! | Check | Tells it from |
//! |---|---|
//! | Device and inode | Another file or socket |
//! | A mark on the open file description | The program's own opening of the same file, and its epoll or event descriptors, which all share one inode |
//! | The table of numbers | A later descriptor of ours |
//!
//! A number that another thread closes *and* reuses between the check and the use goes unnoticed.
//! Where a wrong answer could harm other processes, the caller checks afterwards too.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::mem::{ManuallyDrop, MaybeUninit};
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::{fmt, mem, ptr};

use rustix::fs::{Mode, OFlags};

use crate::fork::on_fork;

const FIRST_NUMBER: RawFd = 3;
/// The mark is the signal of `O_ASYNC`, which does nothing while that flag is off.
const F_SETSIG: i32 = 10;
const F_GETSIG: i32 = 11;

type Table = BTreeMap<RawFd, Arc<Claim>>;

/// Our latest claim to each number.
static TABLE: Mutex<Table> = Mutex::new(BTreeMap::new());

thread_local! {
    /// Held across a fork, so that no descriptor is open but not yet in the table.
    static FORKING: RefCell<Option<MutexGuard<'static, Table>>> = const { RefCell::new(None) };
}

fn table() -> MutexGuard<'static, Table> {
    extern "C" fn before_fork() {
        let table = TABLE.lock().unwrap_or_else(PoisonError::into_inner);
        let _ = FORKING.try_with(|held| held.replace(Some(table)));
    }
    extern "C" fn in_parent() {
        let _ = FORKING.try_with(RefCell::take);
    }
    extern "C" fn in_child() {
        let Ok(Some(table)) = FORKING.try_with(RefCell::take) else { return };
        for claim in table.values().filter(|claim| claim.kind == Kind::Uninherited) {
            if claim.holds() {
                // SAFETY: the number is ours, and once the claim is void nothing uses it again.
                unsafe { libc::close(claim.number) };
            }
            claim.void.store(true, SeqCst);
        }
    }
    static WATCHING: Once = Once::new();
    WATCHING.call_once(|| on_fork(Some(before_fork), Some(in_parent), in_child));
    TABLE.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Ordinary,
    /// Closed in a forked child.
    Uninherited,
    /// The program's, so it is not marked.
    Passed,
}

/// What a number must still be, to be ours.
struct Claim {
    number: RawFd,
    kind: Kind,
    inode: (libc::dev_t, libc::ino_t),
    /// A socket needs none: no other description has its inode.
    mark: Option<i32>,
    /// Set once the number is known to have been closed.
    void: AtomicBool,
}

impl Claim {
    /// Moves `fd` above the standard streams if need be, and enters it in the table.
    fn enter(table: &mut Table, mut fd: OwnedFd, kind: Kind) -> io::Result<(OwnedFd, Arc<Self>)> {
        if fd.as_raw_fd() < FIRST_NUMBER {
            fd = rustix::io::fcntl_dupfd_cloexec(&fd, FIRST_NUMBER)?;
        }
        let number = fd.as_raw_fd();
        let status = match status(number) {
            Ok(status) => status,
            Err(error) => {
                // Another thread has closed it already.
                mem::forget(fd);
                return Err(error);
            }
        };
        let unmarked = kind == Kind::Passed || status.st_mode & libc::S_IFMT == libc::S_IFSOCK;
        let (inode, mark) = ((status.st_dev, status.st_ino), (!unmarked).then(|| mark(number)));
        let claim = Arc::new(Self { number, kind, inode, mark, void: AtomicBool::new(false) });
        if let Some(earlier) = table.insert(number, claim.clone()) {
            earlier.void.store(true, SeqCst);
        }
        Ok((fd, claim))
    }

    fn holds(&self) -> bool {
        status(self.number).is_ok_and(|status| (status.st_dev, status.st_ino) == self.inode)
            && self.mark.is_none_or(|mark| control(self.number, F_GETSIG, 0) == mark)
            && !self.void.load(SeqCst)
    }

    /// Takes the claim out of the table, and returns whether it still held.
    fn withdraw(&self, table: &mut Table) -> bool {
        let held = self.holds();
        if table.get(&self.number).is_some_and(|latest| ptr::eq(&**latest, self)) {
            table.remove(&self.number);
        }
        held
    }

    fn close(&self) {
        let mut table = table();
        if self.withdraw(&mut table) {
            // SAFETY: the number is ours, and its owner is being dropped.
            unsafe { libc::close(self.number) };
        }
    }
}

fn status(number: RawFd) -> io::Result<libc::stat> {
    let mut status = MaybeUninit::uninit();
    // SAFETY: any number may be asked about, and on success the kernel has filled `status`.
    unsafe {
        match libc::fstat(number, status.as_mut_ptr()) {
            0 => Ok(status.assume_init()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

fn control(number: RawFd, command: i32, argument: i32) -> i32 {
    // SAFETY: this file's commands take an integer, and touch no memory.
    unsafe { libc::fcntl(number, command, argument) }
}

/// Marks a description, unless its sender has, and returns the mark. It is a real-time signal,
/// chosen by our address so that two copies of this library in one process are likely to differ.
fn mark(number: RawFd) -> i32 {
    if control(number, F_GETSIG, 0) == 0 {
        control(number, F_SETSIG, 34 + (ptr::from_ref(&TABLE).addr() % 31) as i32);
    }
    control(number, F_GETSIG, 0)
}

/// Runs `open` with the vacant numbers below 3 filled, so that not even for a moment can another
/// thread's log line land in what it opens. Reads and writes fail on a filler as on no descriptor.
fn with_fillers<T>(_: &mut Table, open: impl FnOnce() -> T) -> T {
    let fillers = [0, 1, 2].map(|number| {
        let fill = || rustix::fs::open("/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok();
        (control(number, libc::F_GETFD, 0) < 0).then(fill).flatten().map(OwnedFd::into_raw_fd)
    });
    let opened = open();
    for filler in fillers.into_iter().flatten() {
        // The program may have put a stream there meanwhile.
        let flags = control(filler, libc::F_GETFL, 0);
        if flags >= 0 && flags & libc::O_PATH != 0 {
            // SAFETY: it is the filler, which nothing else knows of.
            unsafe { libc::close(filler) };
        }
    }
    opened
}

/// Runs `open` so that what it opens is not 0, 1 or 2. It is for what a [`Descriptor`] cannot
/// make: a directory's listing, or the descriptors that come with a packet.
pub fn above_stdio<T>(open: impl FnOnce() -> T) -> T {
    with_fillers(&mut table(), open)
}

/// A descriptor that is not 0, 1 or 2, and is neither used nor closed once its number is not ours.
pub struct Descriptor {
    file: ManuallyDrop<File>,
    claim: Arc<Claim>,
}

impl Descriptor {
    /// Takes what `open` opens. It must not block, nor make or drop a `Descriptor`.
    pub fn open<T: Into<OwnedFd>, E: Into<io::Error>>(
        open: impl FnOnce() -> Result<T, E>,
    ) -> io::Result<Self> {
        Self::of_kind(Kind::Ordinary, open)
    }

    /// As [`Descriptor::open`], but a forked child closes it. A lock lasts as long as any
    /// descriptor of its description, so a child that kept one would keep its dead parent's locks.
    pub fn open_uninherited<T: Into<OwnedFd>, E: Into<io::Error>>(
        open: impl FnOnce() -> Result<T, E>,
    ) -> io::Result<Self> {
        Self::of_kind(Kind::Uninherited, open)
    }

    /// Takes over a descriptor that is open already.
    pub fn adopt(fd: impl Into<OwnedFd>) -> io::Result<Self> {
        Self::open(|| io::Result::Ok(fd))
    }

    fn of_kind<T: Into<OwnedFd>, E: Into<io::Error>>(
        kind: Kind,
        open: impl FnOnce() -> Result<T, E>,
    ) -> io::Result<Self> {
        let mut table = table();
        let fd = with_fillers(&mut table, open).map_err(Into::into)?.into();
        let (fd, claim) = Claim::enter(&mut table, fd, kind)?;
        Ok(Self { file: ManuallyDrop::new(fd.into()), claim })
    }

    /// The descriptor, for use at once, or `EBADF` if its number is no longer ours.
    pub fn get(&self) -> io::Result<&File> {
        if self.is_lost() { Err(io::Error::from_raw_os_error(libc::EBADF)) } else { Ok(&self.file) }
    }

    /// Whether its number has been closed, and perhaps reused.
    pub fn is_lost(&self) -> bool {
        !self.claim.holds()
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.claim.close();
    }
}

impl fmt::Debug for Descriptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Descriptor").field(&self.claim.number).finish()
    }
}

/// Descriptors that are the program's to use, but ours to close unless it takes them.
#[derive(Default)]
pub struct PassedFds {
    fds: Vec<OwnedFd>,
    /// For the first of `fds`: those that were received, and not added by the program.
    claims: Vec<Arc<Claim>>,
}

impl PassedFds {
    /// Takes what came with a packet.
    pub fn received(fds: Vec<OwnedFd>) -> io::Result<Self> {
        let mut passed = Self::default();
        for fd in fds {
            let (fd, claim) = Claim::enter(&mut table(), fd, Kind::Passed)?;
            passed.fds.push(fd);
            passed.claims.push(claim);
        }
        Ok(passed)
    }

    /// Adds descriptors of the program's own.
    pub fn extend(&mut self, fds: impl IntoIterator<Item = OwnedFd>) {
        self.fds.extend(fds);
    }

    /// All of them.
    pub fn as_slice(&self) -> &[OwnedFd] {
        &self.fds
    }

    /// Hands over those that are not lost.
    pub fn take(&mut self) -> Vec<OwnedFd> {
        let mut claims = self.claims.drain(..);
        let unless_lost = |fd| match claims.next() {
            Some(claim) if !claim.withdraw(&mut table()) => {
                mem::forget(fd);
                None
            }
            _ => Some(fd),
        };
        self.fds.drain(..).filter_map(unless_lost).collect()
    }
}

impl Drop for PassedFds {
    fn drop(&mut self) {
        self.take();
    }
}

impl fmt::Debug for PassedFds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fds.fmt(f)
    }
}

/// A name for an open file. `/proc/self/fd` is empty once the main thread has exited.
pub(crate) fn path_of(file: &File) -> PathBuf {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd()).into()
}

/// The text of a small file, such as one in `/proc`.
pub fn read_text(path: impl AsRef<Path>) -> io::Result<String> {
    let (file, mut text) = (Descriptor::open(|| File::open(path))?, String::new());
    file.get()?.read_to_string(&mut text).map(|_| text)
}
