//! What a message carries, its limits, and peers that misbehave.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc;

use rustix::io::{FdFlags, fcntl_getfd};
use shmtimer::internal::{Packet, connect};
use shmtimer::messages::{Error, MAX_FDS, MAX_NAME, MAX_PAYLOAD, Message};

use crate::support::*;

#[test]
fn the_primary_broadcasts_and_a_secondary_reaches_only_the_primary() {
    let (dir, primary, first) = pair();
    let second = connect(dir.path()).unwrap();
    let [up, down @ ..] = [&primary, &first, &second].map(|messenger| inbox(messenger, "news"));
    assert_eq!(first.send(&message("news", b"up")).unwrap(), 1);
    assert_eq!(next(&up).message().payload(), b"up");
    assert_eq!(primary.send(&message("news", b"down")).unwrap(), 2);
    for incoming in down.iter().map(next) {
        assert_eq!(incoming.message().payload(), b"down");
        assert!(matches!(incoming.reply(b""), Err(Error::NotARequest)));
    }
}

#[test]
fn the_largest_message_arrives_whole_and_a_larger_is_refused() {
    let (_dir, primary, secondary) = pair();
    let (name, payload) = ("n".repeat(MAX_NAME), [9; MAX_PAYLOAD]);
    let (mut reader, writer) = io::pipe().unwrap();
    let copies = |n| (0..n).map(|_| OwnedFd::from(writer.try_clone().unwrap()));
    let arrived = inbox(&primary, &name);
    secondary.send(&message(&name, &payload).with_fds(copies(MAX_FDS)).unwrap()).unwrap();

    let mut incoming = next(&arrived);
    assert_eq!(incoming.message().payload(), payload);
    for fd in incoming.take_fds() {
        assert!(fcntl_getfd(&fd).unwrap().contains(FdFlags::CLOEXEC));
        File::from(fd).write_all(b"x").unwrap();
    }
    assert_eq!(reader.read(&mut [0; 2 * MAX_FDS]).unwrap(), MAX_FDS);

    assert!(matches!(Message::new("", b""), Err(Error::NameLength(0))));
    assert!(matches!(Message::new(&"n".repeat(64), b""), Err(Error::NameLength(64))));
    assert!(matches!(Message::new("n", &[0; 257]), Err(Error::PayloadTooLong(257))));
    assert!(matches!(message("n", b"").with_fds(copies(254)), Err(Error::TooManyFds(254))));
    assert!(matches!(primary.register(&name, |_, _| ()), Err(Error::NameTaken(_))));
}

#[test]
fn descriptors_in_an_unhandled_message_or_request_are_closed() {
    let (_dir, _primary, secondary) = pair();
    let (tracer, fd) = Tracer::new();
    let unwanted = message("nobody", b"").with_fds([fd]).unwrap();
    secondary.send(&unwanted).unwrap();
    assert_eq!(secondary.request(&unwanted, LONG).unwrap().unhandled, 1);
    drop(unwanted);
    tracer.assert_closed();
}

#[test]
fn bad_packets_are_dropped_with_their_descriptors_and_later_ones_flow() {
    let (dir, primary, _secondary) = pair();
    let arrived = inbox(&primary, "n");
    let bare = Bare::connect(dir.path());
    bare.greet(&primary);
    let packet = |name, payload| Packet::Message { name, payload }.encode();
    let longest = "n".repeat(MAX_NAME);
    let oversized = inbox(&primary, &longest);
    let (tracer, fd) = Tracer::new();
    let too_long = [packet("n", &[0; 257]), packet(&longest, &[0; 9000])];
    for bad in [vec![], vec![1], vec![0xff; 40], packet("", b"")].iter().chain(&too_long) {
        bare.send(bad, &[fd.as_fd()]);
    }
    bare.send(&packet("n", b"good"), &[]);
    assert_eq!(next(&arrived).message().payload(), b"good");
    assert!(oversized.try_recv().is_err());
    drop(fd);
    tracer.assert_closed();
}

#[test]
fn a_peer_that_never_reads_is_passed_over_and_the_others_lose_nothing() {
    let (dir, primary, secondary) = pair();
    echo(&secondary);
    let arrived = inbox(&secondary, "n");
    let deaf = Bare::connect(dir.path());
    deaf.greet(&primary);
    let mut passed_over = 0;
    for n in 0_u32.. {
        match primary.send(&message("n", &n.to_le_bytes())) {
            Ok(2) => {}
            Err(Error::Undelivered { sent: 1, unsent: 1, .. }) => passed_over += 1,
            other => panic!("{other:?}"),
        }
        assert_eq!(next(&arrived).message().payload(), n.to_le_bytes());
        if passed_over == 100 {
            break;
        }
    }
    let replies = primary.request(&message("echo", b""), LONG).unwrap();
    assert_eq!((replies.sent, replies.answered(), replies.unsent), (1, 1, 1));
}

#[test]
fn a_stuck_handler_pushes_back_and_then_gets_all_that_was_sent_in_order() {
    let (_dir, primary, secondary) = pair();
    let (release, held) = mpsc::channel::<()>();
    primary.register("stick", move |_, _| held.iter().for_each(drop)).unwrap();
    let arrived = inbox(&primary, "n");
    secondary.send(&message("stick", b"")).unwrap();
    let refused = |n: &u32| secondary.send(&message("n", &n.to_le_bytes())).is_err();
    let accepted = (0..100_000).find(refused).expect("the queue has no bound");
    drop(release);
    for n in 0..accepted {
        assert_eq!(next(&arrived).message().payload(), n.to_le_bytes());
    }
}
