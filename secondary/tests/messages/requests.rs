//! Requests, their replies and their counts.

use std::os::fd::AsFd;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use shmtimer::internal::connect;
use shmtimer::messages::{Error, MAX_REQUESTS, Messenger, Replies};

use crate::support::*;

fn ask(messenger: &Messenger, name: &str, payload: &[u8], timeout: Duration) -> Receiver<Replies> {
    let (post, outcome) = mpsc::channel();
    let callback = move |_: &Messenger, replies| drop(post.send(replies));
    messenger.request_with_callback(&message(name, payload), timeout, callback).unwrap();
    outcome
}

#[test]
fn quick_replies_never_time_out_and_reach_the_thread_that_asked() {
    let (_dir, primary, secondary) = pair();
    echo(&primary);
    let ask_often = |asker| {
        for round in 0..=255 {
            let replies = secondary.request(&message("echo", &[asker, round]), LONG).unwrap();
            assert_eq!(replies.answers[0].payload(), [asker, round]);
        }
    };
    thread::scope(|scope| (0..5).for_each(|asker| drop(scope.spawn(move || ask_often(asker)))));
}

#[test]
fn a_reply_that_races_its_time_out_is_counted_one_way_and_never_early() {
    let (_dir, primary, secondary) = pair();
    echo(&primary);
    for micros in 0..400_u64 {
        let (start, timeout) = (Instant::now(), Duration::from_micros(micros));
        let replies = secondary.request(&message("echo", &micros.to_le_bytes()), timeout).unwrap();
        assert_eq!(replies.answered() + replies.timed_out + replies.unsent, 1);
        assert!(replies.timed_out == 0 || start.elapsed() >= timeout);
        assert!(replies.answers.iter().all(|answer| answer.payload() == micros.to_le_bytes()));
    }
}

#[test]
fn a_late_reply_answers_no_later_request_and_its_descriptors_are_closed() {
    let (_dir, primary, secondary) = pair();
    let asked = inbox(&primary, "q");
    assert_eq!(secondary.request(&message("q", b""), SHORT).unwrap().timed_out, 1);
    let later = ask(&secondary, "q", b"", LONG);
    let (tracer, fd) = Tracer::new();
    next(&asked).reply_with_fds(b"late", &[fd.as_fd()]).unwrap();
    drop(fd);
    tracer.assert_closed();
    next(&asked).reply(b"fresh").unwrap();
    assert_eq!(next(&later).answers[0].payload(), b"fresh");
}

#[test]
fn two_requests_of_one_name_can_be_answered_out_of_order() {
    let (_dir, primary, secondary) = pair();
    let asked = inbox(&secondary, "q");
    let (first, second) = (ask(&primary, "q", b"", LONG), ask(&primary, "q", b"", Duration::MAX));
    let held = next(&asked);
    next(&asked).reply(b"2").unwrap();
    assert_eq!(next(&second).answers[0].payload(), b"2");
    held.reply(b"1").unwrap();
    assert_eq!(next(&first).answers[0].payload(), b"1");
}

#[test]
fn two_of_three_peers_answer_while_the_third_is_silent_dying_or_dead() {
    if let Some(dir) = child_dir() {
        let messenger = connect(&dir).unwrap();
        let _unanswered = inbox(&messenger, "echo");
        messenger.send(&message("ready", b"")).unwrap();
        linger();
    }
    let (dir, primary, first) = pair();
    let second = connect(dir.path()).unwrap();
    [&first, &second].into_iter().for_each(echo);
    let ready = inbox(&primary, "ready");
    let mut third = Child::spawn(dir.path());
    next(&ready);
    let counts = |r: Replies| (r.sent, r.answered(), r.timed_out, r.disconnected);

    assert_eq!(counts(next(&ask(&primary, "echo", b"", Duration::from_secs(2)))), (3, 2, 1, 0));
    let dying = ask(&primary, "echo", b"", Duration::MAX);
    third.kill();
    assert_eq!(counts(next(&dying)), (3, 2, 0, 1));
    assert_eq!(counts(next(&ask(&primary, "echo", b"", LONG))), (2, 2, 0, 0));
}

#[test]
fn a_missing_handler_is_reported_at_once_even_while_another_is_busy() {
    let (_dir, primary, secondary) = pair();
    echo(&primary);
    assert!(primary.unregister("echo").unwrap() && !primary.unregister("echo").unwrap());
    let (_release, held) = mpsc::channel::<()>();
    primary.register("busy", move |_, _| held.iter().for_each(drop)).unwrap();
    secondary.send(&message("busy", b"")).unwrap();
    let replies = next(&ask(&secondary, "echo", b"", Duration::MAX));
    assert_eq!((replies.sent, replies.unhandled), (1, 1));
}

#[test]
fn a_panic_declines_its_request_and_harms_nothing() {
    let (_dir, primary, secondary) = pair();
    primary
        .register("picky", |_, incoming| {
            assert!(!incoming.message().payload().is_empty(), "this panic is expected");
            incoming.reply(b"").unwrap();
        })
        .unwrap();
    assert_eq!(next(&ask(&secondary, "picky", b"", LONG)).declined, 1);
    primary.request_with_callback(&message("q", b""), LONG, |_, _| panic!("expected")).unwrap();
    assert_eq!(next(&ask(&secondary, "picky", b"x", LONG)).answered(), 1);
}

#[test]
fn a_handler_can_wait_for_a_request_of_its_own() {
    let (_dir, primary, secondary) = pair();
    echo(&secondary);
    primary
        .register("relay", |primary, incoming| incoming.reply(&[echoes(primary) as u8]).unwrap())
        .unwrap();
    assert_eq!(secondary.request(&message("relay", b""), LONG).unwrap().answers[0].payload(), [1]);
}

#[test]
fn a_callback_runs_with_no_peers_on_a_time_out_and_on_a_drop() {
    let (dir, primary, secondary) = pair();
    let _unanswered = inbox(&primary, "q");
    let alone = connect(&dir.path().join("elsewhere")).unwrap();
    assert_eq!(next(&ask(&alone, "q", b"", Duration::MAX)).sent, 0);
    assert_eq!(next(&ask(&secondary, "q", b"", SHORT)).timed_out, 1);
    let cut_short = ask(&secondary, "q", b"", Duration::MAX);
    drop(secondary);
    assert_eq!(cut_short.try_recv().unwrap().disconnected, 1);
}

#[test]
fn requests_past_the_limit_are_refused_until_some_end() {
    let (_dir, primary, secondary) = pair();
    let asked = inbox(&primary, "q");
    let outcomes = Vec::from_iter((0..MAX_REQUESTS).map(|_| ask(&secondary, "q", b"", LONG)));
    assert!(matches!(secondary.request(&message("q", b""), LONG), Err(Error::TooManyRequests)));
    drop(next(&asked));
    assert_eq!(next(&outcomes[0]).declined, 1);
    assert_eq!(secondary.request(&message("other", b""), LONG).unwrap().unhandled, 1);
}
