//! A pre-fork server whose workers give up root, and share one periodic job.
//!
//! Each worker forks first, then attaches, and then gives up its privileges. They all ask for the
//! job, and it is armed once. Run by an ordinary user, the workers stay that user.

mod common;

use std::io::{self, ErrorKind, PipeReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use common::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::wait::{WaitStatus, wait};
use nix::unistd::{Gid, Uid, fork, geteuid, setgid, setgroups, setuid};
use shmtimer::{Arm, AttachOptions, Client, Location};

const WORKERS: usize = 3;
const NOBODY: u32 = 65534;
const CALLBACK: &str = "chores";
const JOB: &str = "rotate-logs";
const PERIOD: Duration = Duration::from_millis(50);

fn main() -> ExitCode {
    common::report(run())
}

#[allow(unsafe_code, reason = "Rust has no safe fork")]
fn run() -> Result {
    let location = common::private_location()?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    // The workers stop when this pipe is closed, which it also is if the parent dies.
    let (stop, keep_running) = io::pipe()?;
    for number in 0..WORKERS {
        // SAFETY: the process has one thread, since the primary is started only afterwards.
        if unsafe { fork() }?.is_child() {
            drop(keep_running);
            return work(number, &location, &listener, &stop);
        }
    }
    let address = listener.local_addr()?;
    drop(listener);

    let primary = common::private_primary()?;
    let client = primary.attach()?;
    let outcome = try_server(&client, address);
    drop(keep_running);
    let statuses: Vec<_> = (0..WORKERS).map(|_| wait()).collect();
    // The job would outlive the server, and be there for the next.
    client.cancel_key(client.register_callback(CALLBACK)?, JOB)?;
    match statuses.iter().find(|status| !matches!(status, Ok(WaitStatus::Exited(_, 0)))) {
        Some(status) => Err(format!("a worker ended with {status:?}").into()),
        None => outcome,
    }
}

fn work(number: usize, location: &Location, listener: &TcpListener, stop: &PipeReader) -> Result {
    let client = AttachOptions::new().wait(Duration::from_secs(30)).attach(location)?;
    let callback = client.register_callback(CALLBACK)?;
    let chores = client.subscribe_shared(callback)?;
    let sources = [stop.as_fd(), listener.as_fd(), chores.fd()?];
    drop_privileges()?;

    let job = Arm::periodic(PERIOD).callback(callback);
    let armed = client.arm_key_if_absent(client.served_slot()?, JOB, job)?.armed;
    println!("worker {number}: {} the job", if armed { "armed" } else { "found" });

    loop {
        let mut events = sources.map(|source| PollFd::new(source, PollFlags::POLLIN));
        poll(&mut events, PollTimeout::NONE)?;
        if events[0].any() == Some(true) {
            return Ok(());
        }
        match listener.accept() {
            Ok((mut connection, _)) => write!(connection, "served by user {}", geteuid())?,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error.into()),
        }
        while let Some(tick) = chores.try_recv()? {
            let due = tick.deadline().as_nanos();
            println!("worker {number}: ran the job as user {}, due at {due} ns", geteuid());
        }
    }
}

fn drop_privileges() -> Result {
    if geteuid().is_root() {
        setgroups(&[])?;
        setgid(Gid::from_raw(NOBODY))?;
        setuid(Uid::from_raw(NOBODY))?;
    }
    Ok(())
}

/// Makes requests until the job has run a few times.
fn try_server(client: &Client, address: SocketAddr) -> Result {
    let callback = client.register_callback(CALLBACK)?;
    loop {
        let answer = io::read_to_string(TcpStream::connect(address)?)?;
        if client.callback_stats(callback)?.fired >= 6 {
            println!("client: {answer}");
            return Ok(());
        }
        thread::sleep(PERIOD);
    }
}
