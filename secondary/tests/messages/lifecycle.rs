//! Starting, stopping, dying and forking.

use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::sync::{Arc, mpsc};
use std::{fs, thread};

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork, getegid};
use shmtimer::internal::{connect, listen};
use shmtimer::messages::{Error, Messenger, SHUTDOWN};
use tempfile::TempDir;

use crate::support::*;

#[test]
fn the_socket_is_private_or_the_groups_and_goes_with_the_primary() {
    let dir = TempDir::new().unwrap();
    let (socket, gid) = (dir.path().join("messages"), getegid().as_raw());
    for (group, mode) in [(None, 0o600), (Some(gid), 0o660)] {
        let primary = listen(dir.path(), group).unwrap();
        assert_eq!(socket.metadata().unwrap().mode() & 0o7777, mode);
        drop(primary);
        assert!(!socket.exists());
    }
    let error = listen(&dir.path().join("absent"), None).unwrap_err();
    assert!(error.to_string().contains("absent/messages"), "{error}");
}

#[test]
fn a_directory_may_be_longer_than_a_socket_address() {
    let dir = TempDir::with_prefix("d".repeat(200)).unwrap();
    let primary = listen(dir.path(), None).unwrap();
    echo(&primary);
    assert_eq!(echoes(&connect(dir.path()).unwrap()), 1);
}

#[test]
fn a_peer_still_starting_up_is_not_counted() {
    let (dir, primary, _first) = pair();
    let _starting = Bare::connect(dir.path());
    // Connections are accepted in order, so the bare one has been by the time this returns.
    let _second = connect(dir.path()).unwrap();
    let replies = primary.request(&message("q", b""), LONG).unwrap();
    assert_eq!((replies.sent, replies.unsent), (2, 0));
}

#[test]
fn the_last_message_arrives_though_the_primary_leaves_with_packets_unread() {
    for _ in 0..50 {
        let (_dir, primary, secondary) = pair();
        let farewell = inbox(&secondary, SHUTDOWN);
        thread::scope(|scope| {
            let chatter = inbox(&primary, "chatter");
            scope.spawn(|| while secondary.send(&message("chatter", b"")).is_ok() {});
            next(&chatter);
            primary.send(&message(SHUTDOWN, b"")).unwrap();
            drop(primary);
        });
        next(&farewell);
    }
}

#[test]
fn a_secondary_finds_each_new_primary_even_if_a_killed_one_left_a_forked_child() {
    if let Some(dir) = child_dir() {
        let primary = listen(&dir, None).unwrap();
        let asked = inbox(&primary, "fork");
        let request = next(&asked);
        let _ = std::io::stdin();
        // SAFETY: the child only reads and exits, and the line above has set its input up.
        if unsafe { fork() }.unwrap().is_parent() {
            request.reply(b"").unwrap();
        }
        linger();
    }
    let dir = TempDir::new().unwrap();
    let secondary = connect(dir.path()).unwrap();
    echo(&secondary);
    assert!(matches!(secondary.send(&message("n", b"")), Err(Error::NoPrimary)));

    let mut first = Child::spawn(dir.path());
    eventually(|| secondary.request(&message("fork", b""), LONG).unwrap().answered() == 1);
    first.kill();
    for _ in 0..2 {
        let primary = listen(dir.path(), None).unwrap();
        eventually(|| echoes(&primary) == 1);
    }
}

#[test]
fn a_forked_child_gets_errors_and_disturbs_nothing() {
    let (dir, primary, secondary) = pair();
    let (asked, question) = (inbox(&primary, "q"), message("q", b""));
    let (post, outcome) = mpsc::channel();
    secondary.request_with_callback(&question, LONG, move |_, r| post.send(r).unwrap()).unwrap();
    let incoming = next(&asked);
    // SAFETY: the child takes no lock but the allocator's, which libc keeps usable after a fork.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            let refused = matches!(primary.send(&question), Err(Error::Forked))
                && matches!(secondary.request(&question, LONG), Err(Error::Forked))
                && matches!(incoming.reply(b"child"), Err(Error::Forked));
            drop((primary, secondary));
            exit(refused);
        }
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
        }
    }
    incoming.reply(b"parent").unwrap();
    assert_eq!(next(&outcome).answers[0].payload(), b"parent");
    assert_eq!(connect(dir.path()).unwrap().peers().unwrap(), 1);
}

#[test]
fn a_handler_can_drop_its_own_messenger() {
    let (_dir, primary, secondary) = pair();
    let (post, closed) = mpsc::channel();
    let secondary = Arc::new(secondary);
    let mut itself = Some(Arc::clone(&secondary));
    let handler = move |lent: &Messenger, _| {
        drop(itself.take());
        post.send(lent.peers()).unwrap();
    };
    secondary.register(SHUTDOWN, handler).unwrap();
    drop(secondary);
    primary.send(&message(SHUTDOWN, b"")).unwrap();
    assert!(matches!(next(&closed), Err(Error::Closed)));
}

#[test]
fn idle_messengers_stay_asleep() {
    if let Some(dir) = child_dir() {
        let _primary = listen(&dir, None).unwrap();
        let secondary = connect(&dir).unwrap();
        secondary.request(&message("q", b""), LONG).unwrap();
        fs::write(dir.join("ready"), "").unwrap();
        linger();
    }
    let dir = TempDir::new().unwrap();
    let child = Child::spawn(dir.path());
    eventually(|| dir.path().join("ready").exists());
    let tasks = || fs::read_dir(format!("/proc/{}/task", child.id())).unwrap().flatten();
    let activity = || {
        let status = |task: fs::DirEntry| fs::read_to_string(task.path().join("status")).unwrap();
        let all = String::from_iter(tasks().map(status));
        String::from_iter(all.lines().filter(|l| l.starts_with("State") || l.contains("switches")))
    };
    eventually(|| {
        let before = activity();
        thread::sleep(10 * SHORT);
        !before.contains("running") && before == activity()
    });
}

#[test]
fn a_program_that_is_executed_inherits_no_descriptor() {
    let inherited = || Command::new("ls").arg("/proc/self/fd").output().unwrap().stdout;
    let before = inherited();
    let _messengers = pair();
    assert_eq!(inherited(), before);
}
