//! Runs the real `shmtimer` command, each test in a runtime directory of its own.

#![allow(dead_code, reason = "each test file uses a part")]

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

pub use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde_json::Value;
use shmtimer::{Client, Location};
use shmtimer_linux::{Access, Mapping};
use tempfile::TempDir;

/// How long "in the end" may take.
pub const PATIENCE: Duration = Duration::from_secs(20);
pub const PREFIX: &str = "test";

/// A private runtime directory, deleted with all in it when dropped.
pub struct Sandbox(TempDir);

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("cli-test").tempdir_in("/dev/shm").unwrap())
    }

    pub fn dir(&self) -> &Path {
        self.0.path()
    }

    pub fn is_empty(&self) -> bool {
        self.dir().read_dir().unwrap().next().is_none()
    }

    pub fn location(&self) -> Location {
        Location::in_dir(self.dir(), PREFIX).unwrap()
    }

    /// Attaches the test itself.
    pub fn client(&self) -> Client {
        Client::attach(&self.location()).unwrap()
    }

    /// How many timer records are allocated.
    pub fn allocated(&self) -> usize {
        let mapping = Mapping::open(&self.location(), Access::ReadOnly).unwrap();
        mapping.segment().states().filter(|(_, state)| state.is_allocated()).count()
    }

    /// `shmtimer` with these arguments, which are split at spaces, and its three streams piped.
    pub fn command(&self, args: &str) -> Command {
        let mut command = self.program(env!("CARGO_BIN_EXE_shmtimer"));
        command.args(args.split_whitespace());
        command
    }

    /// Any program, with the variables and streams of [`Self::command`].
    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env("SHMTIMER_RUNTIME_DIR", self.dir()).env("SHMTIMER_FILE_PREFIX", PREFIX);
        command.env_remove("SHMTIMER_LOG").env_remove("NOTIFY_SOCKET");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn spawn(&self, args: &str) -> Process {
        Process::spawn(&mut self.command(args))
    }

    /// Runs a command to its end, with no input.
    pub fn run(&self, args: &str) -> Outcome {
        self.spawn(args).finish()
    }

    /// Starts a daemon with room for 1,000 timers, and waits until it is ready.
    pub fn primary(&self) -> Process {
        self.primary_with("--max-timers 1000")
    }

    /// Starts a daemon in ordinary pages with these flags, and waits until it is ready.
    pub fn primary_with(&self, flags: &str) -> Process {
        let mut primary = self.spawn(&format!("primary --no-huge {flags}"));
        assert!(primary.line().starts_with("ready"));
        primary
    }
}

/// A running command, killed when dropped.
pub struct Process {
    child: Child,
    stdin: Option<ChildStdin>,
    stdout: Receiver<String>,
    stderr: Receiver<String>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.spawn().unwrap();
        let (stdout, stderr) = (lines_of(child.stdout.take()), lines_of(child.stderr.take()));
        Self { stdin: child.stdin.take(), child, stdout, stderr }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Writes to its stdin.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.stdin.as_mut().unwrap().write_all(bytes.as_ref()).unwrap();
    }

    /// The next line of its stdout.
    pub fn line(&mut self) -> String {
        self.stdout.recv_timeout(PATIENCE).unwrap_or_else(|cause| {
            let stderr: Vec<_> = self.stderr.try_iter().collect();
            panic!("no line on stdout ({cause}); stderr has {stderr:?}")
        })
    }

    /// The next line of its stdout, parsed.
    pub fn json(&mut self) -> Value {
        serde_json::from_str(&self.line()).unwrap()
    }

    /// Skips the lines of its stderr up to one that has `text`, and returns that.
    pub fn logged(&mut self, text: &str) -> String {
        let mut lines = std::iter::from_fn(|| self.stderr.recv_timeout(PATIENCE).ok());
        lines.find(|line| line.contains(text)).unwrap_or_else(|| panic!("{text:?} was not logged"))
    }

    /// Sends `signal`, and waits for the end.
    pub fn stop(mut self, signal: Signal) -> Outcome {
        self.signal(signal);
        let _still_open = self.stdin.take();
        self.finish()
    }

    /// Closes its stdin, and waits for the end. The outcome has the lines not yet read.
    pub fn finish(mut self) -> Outcome {
        self.stdin = None;
        eventually("the command ends", || self.child.try_wait().unwrap().is_some());
        let rest = |lines: &Receiver<String>| lines.iter().map(|line| line + "\n").collect();
        let status = self.child.wait().unwrap();
        Outcome { status, stdout: rest(&self.stdout), stderr: rest(&self.stderr) }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn lines_of(stream: Option<impl Read + Send + 'static>) -> Receiver<String> {
    let (sender, lines) = mpsc::channel();
    if let Some(stream) = stream {
        let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
        thread::spawn(move || lines.try_for_each(|line| sender.send(line)));
    }
    lines
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Asserts success, and gives stdout without its last newline.
    #[track_caller]
    pub fn ok(&self) -> &str {
        assert!(self.status.success(), "{self:#?}");
        self.stdout.trim_end()
    }

    /// Asserts this exit status, and that stderr has each of `words`.
    #[track_caller]
    pub fn fails(&self, status: i32, words: &[&str]) {
        assert_eq!(self.status.code(), Some(status), "{self:#?}");
        assert!(words.iter().all(|word| self.stderr.contains(word)), "{words:?} in {self:#?}");
    }

    /// Each line of stdout, parsed.
    pub fn json_lines(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}
