//! Messages between a primary and two secondaries: a ping, a greeting, a request that carries a
//! file descriptor, a request with a callback, and the primary's farewell.

mod common;

use std::fs::File;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::Duration;

use common::{Peer, Result};
use shmtimer::messages::{self, Message};
use shmtimer::{Client, Location};

const PATIENCE: Duration = Duration::from_secs(30);

fn main() -> ExitCode {
    common::report(common::role().map_or_else(primary, secondary))
}

fn primary() -> Result {
    let primary = common::private_primary()?;
    let messenger = primary.messenger();
    let (greet, greetings) = mpsc::channel();
    messenger.register("hello", move |_, hello| {
        let _ = greet.send(String::from_utf8_lossy(hello.message().payload()).into_owned());
    })?;
    let peers = [Peer::spawn(&primary, "east")?, Peer::spawn(&primary, "west")?];
    for _ in &peers {
        println!("primary: hello from {}", greetings.recv_timeout(PATIENCE)?);
    }

    let (reader, writer) = io::pipe()?;
    let request = Message::new("report", b"")?.with_fds([writer.into()])?;
    let replies = messenger.request(&request, PATIENCE)?;
    println!("primary: {} of {} answered", replies.answered(), replies.sent);
    // The pipe ends when every copy of its writer is closed.
    drop(request);
    for line in io::read_to_string(reader)?.lines() {
        println!("primary: the pipe says {line:?}");
    }

    let (finish, finished) = mpsc::channel();
    messenger.request_with_callback(
        &Message::new("dance", b"")?,
        PATIENCE,
        move |_, replies| {
            println!("primary: {} of {} cannot dance", replies.unhandled, replies.sent);
            let _ = finish.send(());
        },
    )?;
    finished.recv()?;

    primary.stop();
    peers.into_iter().try_for_each(Peer::join)
}

fn secondary(name: String) -> Result {
    // A messenger does not need its client, and an attached one would keep the segment.
    let messenger = Client::attach(&Location::from_env()?)?.messenger()?;
    let pong = messenger.request(&Message::new(messages::PING, b"")?, PATIENCE)?;
    println!("{name}: ping answered by {}", pong.answered());

    let report = format!("{name} is well\n");
    messenger.register("report", move |_, mut request| {
        let mut pipes = request.take_fds().into_iter().map(File::from);
        if pipes.all(|mut pipe| pipe.write_all(report.as_bytes()).is_ok()) {
            let _ = request.reply(b"done");
        }
    })?;
    let (quit, quitting) = mpsc::channel();
    messenger.register(messages::SHUTDOWN, move |_, _| {
        let _ = quit.send(());
    })?;

    messenger.send(&Message::new("hello", name.as_bytes())?)?;
    quitting.recv_timeout(PATIENCE)?;
    println!("{name}: the primary has stopped");
    Ok(())
}
