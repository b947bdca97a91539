//! Liveness.
//!
//! The token of the process at index `n` is an open-file-description lock on byte `n` of the segment's
//! file. The kernel drops it when the process dies, whatever its namespaces. It is taken on a
//! description opened for that alone: the one that was mapped lives on in any child's mapping.
//!
//! That description is also kept open by a small mapping, which children do not inherit. So a
//! process that closes its descriptors keeps its tokens for as long as it can write to the segment.
//! To ask about others it opens the file again, and while it cannot, it takes them to be alive.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::fcntl::{FcntlArg, fcntl};
use shmtimer_layout::format::PROCESSES;

use crate::descriptor::{Descriptor, path_of};
use crate::mapping::Mapping;
use crate::memory::KeepOpen;

/// One attachment's tokens.
pub struct Tokens {
    mapping: Arc<Mapping>,
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    current: Arc<Description>,
    /// The kernel sees no conflict within one description, so threads are kept apart here.
    held: [Option<Token>; PROCESSES],
}

struct Token {
    description: Arc<Description>,
    /// False if it was returned after its descriptor was lost. It cannot be unlocked then, so it
    /// is kept for this attachment's next taker.
    in_use: bool,
}

struct Description {
    descriptor: Descriptor,
    _keep_open: KeepOpen,
}

impl Description {
    /// By name if that is still the mapped file's, or else through the mapping's descriptor.
    fn open(mapping: &Mapping, path: &Path) -> io::Result<Arc<Self>> {
        let open = |path: &Path| {
            let mut keep_open = None;
            let descriptor = Descriptor::open_uninherited(|| {
                let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
                let file = File::options().read(true).write(true).custom_flags(flags).open(path)?;
                if !mapping.is_of(&file.metadata()?) {
                    return Err(io::Error::from_raw_os_error(libc::ESTALE));
                }
                keep_open = Some(KeepOpen::new(&file)?);
                Ok(file)
            })?;
            if !mapping.is_of(&descriptor.get()?.metadata()?) {
                // Another thread has reused the number already, and now owns it.
                std::mem::forget(descriptor);
                return Err(io::Error::from_raw_os_error(libc::EBADF));
            }
            Ok(Arc::new(Self { descriptor, _keep_open: keep_open.expect("it was opened") }))
        };
        open(path).or_else(|error: io::Error| {
            let by_number = mapping.file().ok().and_then(|file| open(&path_of(file)).ok());
            by_number.ok_or(error)
        })
    }

    /// Fails unless the descriptor was ours both before and after.
    fn ask<T>(&self, question: impl FnOnce(&File) -> T) -> io::Result<T> {
        let answer = question(self.descriptor.get()?);
        self.descriptor.get().map(|_| answer)
    }
}

impl Tokens {
    /// For the segment that was mapped from `path`.
    pub fn new(mapping: Arc<Mapping>, path: PathBuf) -> io::Result<Self> {
        let current = Description::open(&mapping, &path)?;
        let state = Mutex::new(State { current, held: [const { None }; PROCESSES] });
        Ok(Self { mapping, path, state })
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ask<T>(&self, state: &mut State, question: impl Fn(&File) -> T) -> io::Result<T> {
        state.current.ask(&question).or_else(|_| {
            state.current = Description::open(&self.mapping, &self.path)?;
            state.current.ask(&question)
        })
    }

    /// Does something with the segment's file, unless that is lost and cannot be opened again.
    pub fn with_file<T>(&self, action: impl Fn(&File) -> T) -> io::Result<T> {
        self.ask(&mut self.lock(), action)
    }

    /// Reads a byte of the file, which inotify reports to whoever watches it.
    pub fn touch_file(&self) -> io::Result<()> {
        self.with_file(|file| file.read_exact_at(&mut [0], 0))?
    }

    pub fn take(&self, process: usize) -> bool {
        let mut state = self.lock();
        if let Some(token) = &mut state.held[process] {
            return !std::mem::replace(&mut token.in_use, true);
        }
        let taken = self.ask(&mut state, |file| set(file, process, libc::F_WRLCK)).unwrap_or(false);
        if taken {
            state.held[process] = Some(Token { description: state.current.clone(), in_use: true });
        }
        taken
    }

    pub fn give_back(&self, process: usize) {
        let mut state = self.lock();
        let Some(token) = &mut state.held[process] else { return };
        match token.description.descriptor.get() {
            Ok(file) if set(file, process, libc::F_UNLCK) => state.held[process] = None,
            _ => token.in_use = false,
        }
    }

    /// Whether another attachment holds the token of `process`. In doubt, one does.
    pub fn is_held_elsewhere(&self, process: usize) -> bool {
        let mut state = self.lock();
        state.held[process].is_none()
            && self.ask(&mut state, |file| token_is_held(file, process)).unwrap_or(true)
    }

    /// Whether it is certain that no process holds that token.
    pub fn is_free(&self, process: usize) -> bool {
        let mut state = self.lock();
        state.held[process].is_none()
            && self.ask(&mut state, |file| !token_is_held(file, process)).unwrap_or(false)
    }

    /// Whether anybody, even another thread of this attachment, is known to be using that token.
    pub fn is_in_use(&self, process: usize) -> bool {
        let mut state = self.lock();
        match &state.held[process] {
            Some(token) => token.in_use,
            None => self.ask(&mut state, |file| token_is_held(file, process)).unwrap_or(false),
        }
    }
}

fn byte(process: usize, kind: i32) -> libc::flock {
    let (l_type, l_whence) = (kind as libc::c_short, libc::SEEK_SET as libc::c_short);
    libc::flock { l_type, l_whence, l_start: process as libc::off_t, l_len: 1, l_pid: 0 }
}

fn set(segment: &File, process: usize, kind: i32) -> bool {
    fcntl(segment, FcntlArg::F_OFD_SETLK(&byte(process, kind))).is_ok()
}

/// Whether a description other than `segment`'s holds the token of `process`. In doubt, one does.
pub fn token_is_held(segment: &File, process: usize) -> bool {
    let mut lock = byte(process, libc::F_WRLCK);
    let answered = fcntl(segment, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok();
    !answered || i32::from(lock.l_type) != libc::F_UNLCK
}
