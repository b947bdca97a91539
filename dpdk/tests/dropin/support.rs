//! Building C programs against DPDK, and running them on a prefix of their own.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{env, thread};

use shmtimer_primary::internal::huge_mounts;
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(20);
const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");

pub static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    built("SHMTIMER_DPDK_LIBRARY", "-p shmtimer-dpdk --release", "release/libshmtimer_dpdk.so")
});
pub static SHMTIMER: LazyLock<PathBuf> =
    LazyLock::new(|| built("SHMTIMER_COMMAND", "-p shmtimer-cli", "debug/shmtimer"));
static PUPPET: LazyLock<PathBuf> =
    LazyLock::new(|| compile("puppet", &program("puppet.c"), &["-no-pie"]));

fn built(variable: &str, flags: &str, file: &str) -> PathBuf {
    let path = env::var_os(variable).map(PathBuf::from).unwrap_or_else(|| {
        let target = Path::new(SCRATCH).parent().unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        output(cargo.arg("build").args(flags.split(' ')).arg("--target-dir").arg(target));
        target.join(file)
    });
    path.canonicalize().unwrap_or_else(|error| panic!("{path:?}: {error}"))
}

/// The standard output of a command that must succeed.
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}: {}\n{out}\n{err}", output.status);
    out.into_owned()
}

/// As [`output`], with how many processes had `rte_timer_*` functions bound by the dynamic linker.
/// It must have bound every one to `library`.
pub fn traced_output(command: &mut Command, library: Library) -> (String, usize) {
    let file = if library == Library::DropIn { "/libshmtimer_dpdk.so" } else { "/librte_timer.so" };
    // Not to `LD_DEBUG_OUTPUT`: `dpdk-test` learns its prefix from descriptor 3.
    let output = command.env("LD_DEBUG", "bindings").output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    let (trace, log): (Vec<_>, Vec<_>) = err.lines().partition(|l| l.contains("binding file"));
    assert!(output.status.success(), "{command:?}: {}\n{out}\n{log:#?}", output.status);
    let mut processes = BTreeSet::new();
    for binding in trace.iter().filter(|line| line.contains("symbol `rte_timer_")) {
        assert!(binding.rsplit(" to ").next().unwrap().contains(file), "{binding}");
        processes.insert(binding.split(":\tbinding").next().unwrap().rsplit(' ').next());
    }
    (out.into_owned(), processes.len())
}

pub fn program(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/programs").join(name)
}

/// `first` comes before DPDK's libraries on the command line.
pub fn compile(name: &str, source: &Path, first: &[&str]) -> PathBuf {
    let dpdk = output(Command::new("pkg-config").args(["--cflags", "--libs", "libdpdk"]));
    let binary = Path::new(SCRATCH).join(name);
    let mut cc = Command::new("cc");
    cc.args(["-O2", "-Wall", "-Wextra", "-Werror", "-DALLOW_EXPERIMENTAL_API", "-o"]).arg(&binary);
    output(cc.arg(source).args(first).args(dpdk.split_whitespace()));
    binary
}

pub fn eventually(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Library {
    Dpdk,
    DropIn,
}

/// A file prefix. Dropping it removes whatever its processes left.
pub struct Site {
    pub prefix: String,
    dir: TempDir,
    /// DPDK's programs spin on CPUs 0 and 1, so one test runs at a time.
    _turn: MutexGuard<'static, ()>,
}

impl Site {
    pub fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        LazyLock::force(&LIBRARY);
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let dir = tempfile::tempdir_in("/dev/shm").unwrap();
        Self { prefix: format!("test{:08x}", fastrand::u32(..)), dir, _turn }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn segment(&self) -> PathBuf {
        self.path(&format!("shmtimer-{}/segment", self.prefix))
    }

    pub fn command(&self, program: impl AsRef<OsStr>, library: Library) -> Command {
        let mut command = Command::new(program);
        command.env("RUNTIME_DIRECTORY", self.dir.path());
        command.env("SHMTIMER_RUNTIME_DIR", self.dir.path());
        if library == Library::DropIn {
            command.env("LD_PRELOAD", &*LIBRARY);
        }
        command
    }

    /// The flags that keep DPDK away from the host's devices and other runs, and `more`.
    pub fn flags(&self, more: &str) -> Vec<String> {
        let flags = format!("--no-pci --no-telemetry --file-prefix={} {more}", self.prefix);
        flags.split_whitespace().map(str::to_owned).collect()
    }

    /// A process that has started DPDK but not its timers. A primary has lcores 0 and 2.
    pub fn start(&self, role: &str, variables: &[(&str, &str)]) -> Puppet {
        let lcores = if role == "primary" { "0@0,2@0" } else { "1@1" };
        let mut command = self.command(&*PUPPET, Library::DropIn);
        command.args(self.flags(&format!("--proc-type={role} --lcores={lcores}")));
        self.launch(role, command.envs(variables.iter().copied()))
    }

    /// As [`Self::start`], with any flags. It runs a copy of the files, so any user can run it.
    pub fn puppet(&self, flags: &str) -> Command {
        let [puppet, library] = [&*PUPPET, &*LIBRARY].map(|file| {
            let copy = self.dir.path().join(file.file_name().unwrap());
            if !copy.exists() {
                fs::copy(file, &copy).unwrap();
            }
            copy
        });
        let mut command = self.command(puppet, Library::Dpdk);
        command.env("LD_PRELOAD", library).args(self.flags(flags));
        command
    }

    /// Starts a puppet whose log is called `name`, and waits until it has started DPDK.
    pub fn launch(&self, name: &str, command: &mut Command) -> Puppet {
        let log = self.path(&format!("{name}.log"));
        let process = Process::spawn(command.stderr(File::create(&log).unwrap()));
        let mut puppet = Puppet { process, log };
        assert_eq!(puppet.reply(), 0);
        puppet
    }

    pub fn primary(&self) -> Puppet {
        self.start("primary", &[]).initialised()
    }

    pub fn secondary(&self) -> Puppet {
        self.start("secondary", &[]).initialised()
    }

    pub fn shmtimer(&self, args: &[&str]) -> String {
        let mut command = self.command(&*SHMTIMER, Library::Dpdk);
        output(command.args(args).args(["--file-prefix", &self.prefix]))
    }

    pub fn huge_files(&self) -> Vec<PathBuf> {
        let entries = huge_mounts().into_iter().flat_map(|mount| fs::read_dir(mount.path));
        let paths = entries.flatten().flatten().map(|entry| entry.path());
        paths.filter(|path| path.to_string_lossy().contains(&self.prefix)).collect()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.huge_files().into_iter().for_each(|path| drop(fs::remove_file(path)));
    }
}

/// A child whose output is read by the line. Dropping it kills it, and waits until it is dead.
pub struct Process {
    child: Child,
    lines: Receiver<String>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (output, (sender, lines)) = (child.stdout.take().unwrap(), mpsc::channel());
        let mut output = BufReader::new(output).lines().map_while(Result::ok);
        thread::spawn(move || output.try_for_each(|line| sender.send(line)));
        Self { child, lines }
    }

    pub fn line(&self) -> Option<String> {
        self.lines.recv_timeout(PATIENCE).ok()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A running `programs/puppet.c`.
pub struct Puppet {
    process: Process,
    log: PathBuf,
}

impl Puppet {
    #[track_caller]
    pub fn initialised(mut self) -> Self {
        assert_eq!(self.ask("init"), 0, "{}", self.log());
        self
    }

    pub fn tell(&mut self, command: &str) {
        writeln!(self.process.child.stdin.as_ref().unwrap(), "{command}").unwrap();
    }

    #[track_caller]
    pub fn reply(&mut self) -> i64 {
        let Some(line) = self.process.line() else { panic!("no reply:\n{}", self.log()) };
        line.parse().unwrap()
    }

    #[track_caller]
    pub fn ask(&mut self, command: &str) -> i64 {
        self.tell(command);
        self.reply()
    }

    /// Gives each command in turn, and checks its reply.
    #[track_caller]
    pub fn expect(&mut self, script: &[(&str, i64)]) {
        for &(command, reply) in script {
            assert_eq!(self.ask(command), reply, "{command}\n{}", self.log());
        }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.process.child.id()
    }

    pub fn kill(self) {}

    /// Has it return from `main`, without finalizing.
    pub fn exit(mut self) {
        let child = &mut self.process.child;
        child.stdin = None;
        eventually("it exits", || child.try_wait().unwrap().is_some());
        assert!(child.wait().unwrap().success());
    }
}
