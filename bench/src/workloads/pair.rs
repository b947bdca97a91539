//! A case that takes two processes, each pinned to a CPU of its own.
//!
//! The measuring process is the primary. The secondary is this program run again with the same
//! arguments and [`SECONDARY`] set. They talk in lines, over the secondary's input and output.

use std::env;
use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{self, Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::case::{Case, Outcome};
use crate::host;

/// The variable that makes a process the secondary. It holds the CPU and the file prefix.
const SECONDARY: &str = "SHMTIMER_BENCH_SECONDARY";

/// What the two processes agree on.
pub struct Pair {
    pub prefix: String,
    pub count: usize,
    pub secondary_cpu: usize,
}

/// Each side is pinned before it is called. `primary` has to [spawn](Pair::spawn) the other.
pub fn case(
    workload: &'static str,
    timers: usize,
    primary: impl Fn(&Pair) -> Result<Outcome> + 'static,
    secondary: impl Fn(&Pair) -> Result<()> + 'static,
) -> Case {
    Case::new(workload, timers, move |count| match env::var(SECONDARY) {
        Ok(role) => {
            let (cpu, prefix) = role.split_once(' ').context("expected a CPU and a prefix")?;
            let pair = Pair { prefix: prefix.to_owned(), count, secondary_cpu: cpu.parse()? };
            host::pin_to(pair.secondary_cpu)?;
            secondary(&pair)?;
            process::exit(0)
        }
        Err(_) => {
            let [.., secondary_cpu, own_cpu] = host::cpus()?[..] else {
                bail!("this takes two CPUs")
            };
            host::pin_to(own_cpu)?;
            primary(&Pair { prefix: format!("bench-{}", process::id()), count, secondary_cpu })
        }
    })
}

impl Pair {
    pub fn spawn(&self) -> Result<Secondary> {
        let mut child = Command::new(env::current_exe()?)
            .args(env::args_os().skip(1))
            .env(SECONDARY, format!("{} {}", self.secondary_cpu, self.prefix))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        Ok(Secondary { child, output })
    }
}

/// The primary's hold on the secondary, which is killed if this is dropped while it runs.
pub struct Secondary {
    child: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Secondary {
    pub fn pid(&self) -> libc::pid_t {
        self.child.id() as libc::pid_t
    }

    pub fn tell(&mut self, line: &str) -> Result<()> {
        Ok(writeln!(self.child.stdin.as_ref().expect("it is piped"), "{line}")?)
    }

    /// Blocks until the secondary prints a line.
    pub fn answer(&mut self) -> Result<String> {
        Ok(self.output.next().context("the secondary failed")??)
    }

    pub fn expect(&mut self, line: &str) -> Result<()> {
        let answer = self.answer()?;
        ensure!(answer == line, "the secondary said {answer:?}, not {line:?}");
        Ok(())
    }

    /// Closes the secondary's input, and waits for it to succeed.
    pub fn finish(mut self) -> Result<()> {
        ensure!(self.child.wait()?.success(), "the secondary failed");
        Ok(())
    }
}

impl Drop for Secondary {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
