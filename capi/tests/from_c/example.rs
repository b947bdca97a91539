//! The C example, among the daemon and other Rust processes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use crate::support::{Sandbox, VALGRIND, built, run};

/// A process that is ended with the test.
struct Running(Child);

impl Running {
    fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    fn await_line(&mut self, words: &str) {
        // A buffer of one byte reads nothing beyond the line.
        let mut lines = BufReader::with_capacity(1, self.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains(words)), "no line has {words:?}");
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            // SAFETY: it touches no memory, and the id is that of a child not yet reaped.
            unsafe { libc::kill(self.0.id() as libc::pid_t, libc::SIGTERM) };
            let _ = self.0.wait();
        }
    }
}

fn exchanges_timers(wrapper: &[&str]) {
    let sandbox = Sandbox::new();
    let example = sandbox.compile("examples/watchdog.c");
    let program = built("shmtimer-cli", "shmtimer").join("shmtimer");
    let shmtimer = |arguments: &str| {
        let mut command = sandbox.command(&[], &program);
        command.args(arguments.split(' '));
        command
    };
    let mut daemon = Running::start(&mut shmtimer("primary --no-huge --max-timers 1024"));
    daemon.await_line("ready");
    let mut worker = Running::start(&mut shmtimer("worker"));
    worker.await_line("ready");
    let mut watchdog = Running::start(&mut sandbox.command(wrapper, example));

    let beats = run(&mut shmtimer("watch --callback heartbeat --count 2 --json"));
    assert_eq!(beats.matches(r#""arg":42,"#).count(), 2, "{beats}");
    let request = r#"{"op":"arm","id":"own","after":"1ms"}"#;
    writeln!(worker.0.stdin.take().unwrap(), "{request}").unwrap();
    worker.await_line("fired");
    run(&mut shmtimer("arm --after 10ms --callback watchdog --arg 7"));
    watchdog.await_line("watchdog 7 ran out");

    assert!(watchdog.0.wait().unwrap().success());
    assert!(worker.0.wait().unwrap().success());
    run(&mut shmtimer("check"));
}

#[test]
fn the_example_exchanges_timers_with_rust() {
    exchanges_timers(&[]);
}

#[test]
#[ignore = "needs valgrind"]
fn the_example_is_clean_under_valgrind() {
    exchanges_timers(&VALGRIND);
}
