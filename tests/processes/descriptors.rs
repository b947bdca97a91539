//! Programs that lack, close or reuse descriptor numbers.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, IntoRawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;

use nix::sys::epoll::{Epoll, EpollCreateFlags};
use nix::time::ClockId;
use shmtimer::messages::{Message, Messenger, PING};
use shmtimer::{Arm, CallbackId, Client, StopOutcome};
use shmtimer_linux::Paths;
use shmtimer_primary::Primary;

use crate::forks::{join, split};
use crate::support::habits::*;
use crate::support::*;

/// One of everything that has a descriptor.
struct Everything {
    messenger: Messenger,
    subscription: shmtimer::Subscription,
    client: Client,
    primary: Primary,
}

impl Everything {
    fn new() -> Self {
        let (primary, client) = (options().start(&location()).unwrap(), attach());
        let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
        assert_wakes(&subscription);
        let messenger = client.messenger().unwrap();
        await_ping(&messenger);
        Self { messenger, subscription, client, primary }
    }
}

fn await_ping(messenger: &Messenger) {
    let ping = Message::new(PING, b"").unwrap();
    eventually("the primary answers", || {
        messenger.request(&ping, 1000 * MS).is_ok_and(|replies| replies.answered() == 1)
    });
}

fn with_a_descriptor(name: &str) -> Message {
    let null = File::open("/dev/null").unwrap();
    let null = nix::fcntl::fcntl(&null, nix::fcntl::F_DUPFD_CLOEXEC(300)).unwrap();
    // SAFETY: the duplicate is new, and nothing else owns it.
    let null = unsafe { std::os::fd::FromRawFd::from_raw_fd(null) };
    Message::new(name, b"").unwrap().with_fds([null]).unwrap()
}

#[test]
fn no_descriptor_of_ours_is_a_standard_stream() {
    let scene = Scene::new();
    let child = scene.spawn(|| {
        let message = with_a_descriptor("here");
        (0..3).for_each(close);
        let all = Everything::new();
        let (tell, told) = mpsc::channel();
        all.primary.messenger().register("here", move |_, it| tell.send(it).unwrap()).unwrap();
        all.messenger.send(&message).unwrap();
        assert!(told.recv().unwrap().message().fds()[0].as_raw_fd() > 2);
        eventually("0, 1 and 2 are all vacant", || !(0..3).any(is_open));
    });
    child.finish();
}

#[test]
fn a_thread_that_logs_to_a_closed_stream_during_an_attach_writes_nowhere() {
    let scene = Scene::new();
    let _primary = scene.primary();
    let child = scene.spawn(|| {
        static DONE: AtomicBool = AtomicBool::new(false);
        close(2);
        let logger = thread::spawn(|| {
            while !DONE.load(SeqCst) {
                // SAFETY: the bytes outlive the call.
                assert_eq!(unsafe { libc::write(2, b"log line\n".as_ptr().cast(), 9) }, -1);
            }
        });
        (0..200).for_each(|_| drop(attach()));
        DONE.store(true, SeqCst);
        logger.join().unwrap();
    });
    child.finish();
    assert_served(&scene.attach());
}

#[test]
fn a_process_that_closes_its_descriptors_counts_as_alive_until_it_dies() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let calm = Census::of(&client);
    let child = scene.spawn(|| {
        let client = attach();
        let timer = client.timer().unwrap();
        client.reset(timer.id(), Arm::after(HOUR)).unwrap();
        close_all();
        // Its forked child, which outlives it, must not keep it alive.
        if split().is_none() {
            return thread::sleep(2000 * MS);
        }
        linger();
        assert_eq!(client.stop(timer.id()).unwrap(), StopOutcome::Cancelled);
        assert_served(&client);
        linger();
    });
    let mut child = child.ready();
    // Long enough for the primary to have looked a few times.
    thread::sleep(100 * MS);
    assert_eq!(client.reclaim().unwrap(), 0);
    assert_eq!(Census::of(&client).timers, 1);
    child.tell("go on");
    let mut child = child.ready();
    child.kill();
    assert!(within(1500 * MS, || Census::of(&client) == calm));
}

#[test]
fn a_process_whose_numbers_are_reused_tells_the_living_from_the_dead() {
    let scene = Scene::new();
    let primary = scene.spawn(serve).ready();
    let mut child = scene.spawn(|| {
        let client = attach();
        let decoy = Decoy::take_every_number();
        assert_eq!(client.reclaim().unwrap(), 0);
        assert!(client.has_primary().unwrap());
        linger();
        assert!(!client.has_primary().unwrap());
        assert_eq!(client.reclaim().unwrap(), 1);
        drop(client);
        decoy.assert_untouched();
    });
    child = child.ready();
    drop(primary);
    child.release();
}

#[test]
fn a_process_that_cannot_open_the_segment_again_says_so_and_takes_nobody_for_dead() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let timer = client.timer().unwrap();
    let child = scene.spawn(|| {
        let client = attach();
        std::fs::remove_file(location().segment_path()).unwrap();
        File::create(location().segment_path()).unwrap();
        let decoy = Decoy::take_every_number();
        assert_refused(client.reclaim(), &["closed the descriptor"]);
        assert_refused(client.has_primary(), &["closed the descriptor"]);
        assert_served(&client);
        decoy.assert_untouched();
    });
    child.finish();
    assert_eq!(client.stop(timer.id()).unwrap(), StopOutcome::NotPending);
}

#[test]
fn a_second_attachment_on_the_first_ones_numbers_is_left_alone() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let child = scene.spawn(|| {
        let subscribe = |name| {
            let client = attach();
            let subscription = client.subscribe(client.register_callback(name).unwrap()).unwrap();
            subscription.fd().unwrap();
            subscription
        };
        let first = subscribe("first");
        close_all();
        let second = subscribe("second");
        let _timer = second.client().timer().unwrap();
        let open = || Vec::from_iter(NUMBERS.filter(|&number| is_open(number)));
        let before = open();
        assert_eq!(first.client().reclaim().unwrap(), 0);
        drop(first);
        assert_eq!(open(), before);
        assert_wakes(&second);
        linger();
    });
    let child = child.ready();
    assert_eq!((client.reclaim().unwrap(), Census::of(&client).timers), (0, 1));
    child.release();
}

#[test]
fn the_programs_own_opening_of_the_segment_or_of_an_epoll_is_not_taken_for_ours() {
    for like_the_segment in [true, false] {
        let scene = Scene::new();
        let _primary = scene.primary();
        let mut child = scene.spawn(|| {
            let subscription = attach().subscribe(CallbackId::DEFAULT).unwrap();
            subscription.fd().unwrap();
            if hear() {
                let segment = File::open(location().segment_path()).unwrap();
                reuse_all(segment.as_fd());
                let _ = segment.into_raw_fd();
            } else {
                let epoll = Epoll::new(EpollCreateFlags::empty()).unwrap().0;
                reuse_all(epoll.as_fd());
                let _ = epoll.into_raw_fd();
            }
            drop(subscription);
            assert!(NUMBERS.into_iter().all(is_open));
        });
        child.tell(like_the_segment);
        child.finish();
    }
}

#[test]
fn an_embedded_primary_and_messengers_go_on_without_their_numbers_and_do_not_spin() {
    for reused in [false, true] {
        let scene = Scene::new();
        let mut child = scene.spawn(|| {
            let (reused, all): (bool, _) = (hear(), Everything::new());
            let decoy = reused.then(Decoy::take_every_number);
            if !reused {
                close_all();
            }
            assert_wakes(&all.subscription);
            await_ping(&all.messenger);
            let used = || ClockId::CLOCK_PROCESS_CPUTIME_ID.now().map(std::time::Duration::from);
            let before = used().unwrap();
            thread::sleep(500 * MS);
            assert!(used().unwrap() - before < 100 * MS, "a thread spins");
            linger();
            assert_served(&all.client);
            drop(all);
            decoy.inspect(Decoy::assert_untouched);
        });
        child.tell(reused);
        let (child, client) = (child.ready(), scene.attach());
        assert_refused(options().start(&scene.location), &["already running"]);
        await_ping(&client.messenger().unwrap());
        let calm = Census::of(&client);
        let victim = scene.spawn(|| {
            let _timer = attach().timer().unwrap();
            linger();
        });
        victim.ready().kill();
        eventually("the primary reclaims it", || Census::of(&client) == calm);
        child.release();
    }
}

#[test]
fn dropping_everything_at_once_closes_none_of_the_programs_descriptors() {
    let scene = Scene::new();
    let child = scene.spawn(|| {
        let all = Everything::new();
        let (tell, told) = mpsc::channel();
        all.primary.messenger().register("keep", move |_, it| tell.send(it).unwrap()).unwrap();
        all.messenger.send(&with_a_descriptor("keep")).unwrap();
        let incoming = told.recv().unwrap();
        let decoy = Decoy::take_every_number();
        drop((incoming, all));
        decoy.assert_untouched();
    });
    child.finish();
}

#[test]
fn a_forked_child_keeps_the_programs_descriptors() {
    let scene = Scene::new();
    let child = scene.spawn(|| {
        let all = Everything::new();
        // The numbers are reused in the child, and then before the fork.
        let Some(child) = split() else {
            let decoy = Decoy::take_every_number();
            drop(all);
            return decoy.assert_untouched();
        };
        join(child);
        assert_wakes(&all.subscription);
        let decoy = Decoy::take_every_number();
        let Some(child) = split() else {
            drop(all);
            return decoy.assert_untouched();
        };
        join(child);
    });
    child.finish();
}
