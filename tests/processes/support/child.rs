//! Child processes: this executable, run again in a role.
//!
//! A role is a function, named to the child by its distance from `take_role`. The child runs it
//! before `main`, so it has one thread and no test harness. Parent and child talk in lines, over a
//! socket that is the child's standard input and output.

use std::fmt::{Debug, Display};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{self, Command};
use std::str::FromStr;
use std::{env, io, panic};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill, raise};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::{PATIENCE, eventually};

/// What a child does. It exits with 0 on return, and with 101 if any thread panics.
pub type Role = fn();

const ROLE: &str = "SHMTIMER_TEST_ROLE";

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = take_role;

extern "C" fn take_role() {
    let Ok(distance) = env::var(ROLE) else { return };
    set_pdeathsig(Signal::SIGKILL).unwrap();
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(101);
    }));
    let address = (BEFORE_MAIN as *const u8).wrapping_add(distance.parse().unwrap());
    // SAFETY: the parent measured the distance to a `Role` in this same executable.
    let role = unsafe { std::mem::transmute::<*const u8, Role>(address) };
    role();
    process::exit(0);
}

/// In a child: sends the parent a line.
pub fn say(line: impl Display) {
    println!("{line}");
}

/// In a child: waits for a line from the parent.
pub fn hear<T: FromStr<Err: Debug>>() -> T {
    let line = io::stdin().lines().next().unwrap_or_else(|| process::exit(1));
    line.unwrap().parse().unwrap()
}

/// In a child: says "ready", and waits to be killed or told to go on.
pub fn linger() {
    say("ready");
    hear::<String>();
}

/// A trap that kills the process.
pub fn die() {
    raise(Signal::SIGKILL).unwrap();
}

/// A trap that pauses the process.
pub fn pause() {
    raise(Signal::SIGSTOP).unwrap();
}

/// A running child. Dropping it kills it.
pub struct Child {
    pid: Pid,
    line: BufReader<UnixStream>,
    /// What it was last seen to do. Once it has ended, its PID may be another's.
    status: WaitStatus,
}

impl Child {
    /// Runs `command`, which must lead to this executable.
    pub(super) fn start(command: &mut Command, role: Role) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(PATIENCE)).unwrap();
        let distance = (role as usize).wrapping_sub(BEFORE_MAIN as usize);
        command.env(ROLE, distance.to_string());
        command.stdin(OwnedFd::from(theirs.try_clone().unwrap())).stdout(OwnedFd::from(theirs));
        let pid = Pid::from_raw(command.spawn().unwrap().id() as i32);
        Self { pid, line: BufReader::new(ours), status: WaitStatus::StillAlive }
    }

    pub fn pid(&self) -> u32 {
        self.pid.as_raw() as u32
    }

    pub fn tell(&mut self, line: impl Display) {
        self.line.get_mut().write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn hear<T: FromStr<Err: Debug>>(&mut self) -> T {
        let mut line = String::new();
        let len = self.line.read_line(&mut line).expect("the child hangs");
        assert!(len > 0, "the child ended without a word");
        line.trim_end().parse().unwrap()
    }

    /// Whether it has said something that has not been heard.
    pub fn has_spoken(&self) -> bool {
        let mut socket = [PollFd::new(self.line.get_ref().as_fd(), PollFlags::POLLIN)];
        !self.line.buffer().is_empty() || poll(&mut socket, 0_u8).unwrap() == 1
    }

    /// Whether its role is done. It must not have failed.
    #[track_caller]
    pub fn is_done(&mut self) -> bool {
        self.look(WaitPidFlag::WNOHANG);
        self.status != WaitStatus::StillAlive && !self.meets_trap()
    }

    /// Everything that it says from now until it ends.
    pub fn last_words<T: FromStr<Err: Debug>>(&mut self) -> Vec<T> {
        (&mut self.line).lines().map(|line| line.unwrap().parse().unwrap()).collect()
    }

    /// Waits until it [lingers](linger).
    #[track_caller]
    pub fn ready(mut self) -> Self {
        assert_eq!(self.hear::<String>(), "ready");
        self
    }

    /// Lets it stop [lingering](linger), and waits until its role is done.
    #[track_caller]
    pub fn release(mut self) {
        self.tell("go on");
        self.finish();
    }

    /// Whether it is paused at this moment. It must not have ended.
    #[track_caller]
    pub fn is_paused(&mut self) -> bool {
        self.look(WaitPidFlag::WNOHANG);
        assert!(!self.has_ended(), "the child ended by itself: {:?}", self.status);
        self.status != WaitStatus::StillAlive
    }

    /// Pauses it, and returns once every thread has stopped.
    #[track_caller]
    pub fn pause(&mut self) {
        if !self.is_paused() {
            kill(self.pid, Signal::SIGSTOP).unwrap();
            self.look(WaitPidFlag::empty());
            assert!(self.is_paused());
        }
    }

    pub fn resume(&mut self) {
        assert!(self.is_paused());
        kill(self.pid, Signal::SIGCONT).unwrap();
        self.status = WaitStatus::StillAlive;
    }

    /// Lets a child that has asked to be traced run, and returns the signal that stops it next.
    #[track_caller]
    pub fn trace(&mut self, request: libc::c_uint) -> Signal {
        // SAFETY: the requests that resume a child take no address.
        assert_eq!(unsafe { libc::ptrace(request, self.pid.as_raw(), 0_usize, 0_usize) }, 0);
        self.look(WaitPidFlag::empty());
        match self.status {
            WaitStatus::Stopped(_, signal) => signal,
            status => panic!("the child ended: {status:?}"),
        }
    }

    /// Sends `SIGKILL`, and does not wait for it to take effect.
    pub fn doom(&mut self) {
        if !self.has_ended() {
            kill(self.pid, Signal::SIGKILL).unwrap();
        }
    }

    /// Kills it, and returns once it is dead. It must not have ended before.
    #[track_caller]
    pub fn kill(&mut self) {
        self.end();
        assert_eq!(self.status, WaitStatus::Signaled(self.pid, Signal::SIGKILL, false));
    }

    /// Waits until it meets a trap that [kills](die) or [pauses](pause) it, and returns true, or
    /// until its role is done, and returns false.
    #[track_caller]
    pub fn meets_trap(&mut self) -> bool {
        match self.outcome() {
            WaitStatus::Exited(_, 0) => false,
            WaitStatus::Signaled(_, Signal::SIGKILL, _) | WaitStatus::Stopped(..) => true,
            status => panic!("the child failed: {status:?}"),
        }
    }

    /// Waits until its role is done.
    #[track_caller]
    pub fn finish(mut self) {
        assert_eq!(self.outcome(), WaitStatus::Exited(self.pid, 0));
    }

    /// Waits until it ends or pauses.
    #[track_caller]
    pub fn outcome(&mut self) -> WaitStatus {
        eventually("the child ends or pauses", || {
            self.look(WaitPidFlag::WNOHANG);
            self.status != WaitStatus::StillAlive
        });
        self.status
    }

    fn end(&mut self) {
        self.doom();
        while !self.has_ended() {
            self.look(WaitPidFlag::empty());
        }
    }

    fn has_ended(&self) -> bool {
        matches!(self.status, WaitStatus::Exited(..) | WaitStatus::Signaled(..))
    }

    fn look(&mut self, flags: WaitPidFlag) {
        if !self.has_ended() {
            match waitpid(self.pid, Some(flags | WaitPidFlag::WUNTRACED)).unwrap() {
                WaitStatus::StillAlive => {}
                status => self.status = status,
            }
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.end();
    }
}
