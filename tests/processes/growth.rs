//! Growing a live segment. `memory.rs` has huge pages and too little memory.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::signal::Signal;
use shmtimer::event::{Adapter, AdapterConfig};
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, Client, Deadline, Error, Lcores, Poll, StopOutcome, TimerId};
use shmtimer_layout::crash::trap_after;
use shmtimer_layout::format::{CHUNK_SIZE, CHUNK_TIMERS, Segment};
use shmtimer_linux::Paths;
use shmtimer_primary::resize;

use crate::support::habits::{close_all, set_limit};
use crate::support::*;

/// The capacity that [`options`] asks for.
const FIRST: u32 = 8192;
const CHUNK: u32 = CHUNK_TIMERS as u32;

/// A scene with room to grow, and a client of a segment whose primary has stopped.
pub fn unserved() -> (Scene, Client) {
    let scene = Scene::roomy();
    let _primary = scene.primary();
    let client = scene.attach();
    (scene, client)
}

fn at(nanos: u64) -> Arm {
    Arm::at(Deadline::from_nanos(nanos)).arg(nanos)
}

/// Arms overdue timers until there are no more.
fn fill(client: &Client) -> Vec<TimerId> {
    let arm = |n: u64| match client.arm_detached(client.plain_slot(), at(1 + n * 7919 % 100_003)) {
        Err(Error::TimersFull { .. }) => None,
        outcome => Some(outcome.unwrap()),
    };
    (0..).map_while(arm).collect()
}

#[track_caller]
fn assert_fire_in_order(client: &Client, count: usize) {
    let mut fired = Vec::new();
    let every_list = || Poll::new(Lcores::ALL);
    while client.alt_manage(client.plain_slot(), every_list(), |e| fired.push(e.arg())).unwrap() > 0
    {
    }
    assert!(fired.is_sorted());
    assert_eq!(fired.len(), count);
}

/// Asserts that the file has every page that the capacity needs, and no more.
#[track_caller]
pub fn assert_exactly_reserved(client: &Client) {
    let segment = client.mapping().segment();
    let chunks = segment.timer_chunks(client.capacity()).len() + segment.key_memory() / CHUNK_SIZE;
    let size = Segment::grown_size(client.mapping().geometry(), chunks) as u64;
    let size = size.next_multiple_of(client.mapping().huge_page_size().unwrap_or(4096));
    let file = fs::metadata(client.location().segment_path()).unwrap();
    assert_eq!((file.len(), file.blocks() * 512), (size, size));
}

#[test]
fn a_full_segment_grows_to_exactly_what_was_asked_and_keeps_its_timers() {
    let (scene, client) = unserved();
    let (grower, mut count) = (scene.attach(), fill(&client).len());
    assert_refused(client.timer(), &["8192", "shmtimer resize"]);
    for capacity in [FIRST + 1, FIRST + CHUNK, FIRST + CHUNK + 65] {
        resize(&grower, capacity).unwrap();
        count += fill(&client).len();
        assert_eq!([count, client.capacity()], [capacity as usize; 2]);
        assert_exactly_reserved(&client);
    }
    resize(&grower, 5).unwrap();
    assert_refused(resize(&grower, (1 << 26) + 1), &["from 1 to 67108864"]);
    assert_eq!(client.capacity(), count);
    assert_fire_in_order(&grower, count);
    assert_sound(&scene.attach());
}

#[test]
fn whatever_a_process_does_first_after_a_growth_it_sees_the_new_timers() {
    let scene = Scene::roomy();
    let (_primary, client) = (scene.primary(), scene.attach());
    let [stopper, subscriber, sweeper, slot_freer, reclaimer] = [(); 5].map(|()| scene.attach());
    let expiries = subscriber.subscribe(CallbackId::DEFAULT).unwrap();
    let slot = client.alloc_slot(None, shmtimer::SlotKind::Polled).unwrap();
    let _ballast = client.timer_array(FIRST as usize).unwrap();
    resize(&client, FIRST + 100).unwrap();

    let arm = || client.arm_detached(slot, Arm::after(HOUR)).unwrap();
    assert_eq!(stopper.stop(arm()).unwrap(), StopOutcome::Cancelled);
    arm();
    assert!(matches!(slot_freer.free_slot(slot), Err(Error::SlotInUse { timers: 1, .. })));
    let mut stopped = 0;
    sweeper.stop_all(slot, Lcores::ALL, |_, _| stopped += 1).unwrap();
    assert_eq!(stopped, 1);
    send(&client, Arm::now().arg(7));
    assert_eq!(receive(&expiries).arg(), 7);

    let before = Census::of(&client);
    let mut owner = scene.spawn(own_a_timer).ready();
    owner.kill();
    reclaimer.reclaim().unwrap();
    eventually("its timer is freed", || Census::of(&client) == before);
    assert_sound(&client);
}

fn own_a_timer() {
    let client = attach();
    let _timer = client.timer().unwrap();
    linger();
}

#[test]
fn arrays_and_adapters_reach_across_the_seams() {
    let (scene, client) = unserved();
    let (len, config) = (FIRST + CHUNK + 10, AdapterConfig::new(MS, HOUR, FIRST + 1));
    assert_refused(client.timer_array(len as usize), &["shmtimer resize"]);
    assert_refused(Adapter::create(&client, "big", config), &["shmtimer resize"]);
    resize(&scene.attach(), len).unwrap();
    Adapter::create(&client, "big", config).unwrap();
    let array = client.timer_array(len as usize).unwrap();
    let seams = [0, FIRST - 1, FIRST, FIRST + CHUNK - 1, FIRST + CHUNK, len - 1];
    for n in seams {
        client.alt_reset(client.plain_slot(), array.id(n as usize), at(u64::from(n) + 1)).unwrap();
    }
    assert_fire_in_order(&client, seams.len());
    drop(array);
    assert_eq!(Census::of(&client).timers, 0);
    assert_sound(&client);
}

#[test]
fn a_client_paused_with_its_list_locked_holds_up_no_growth_and_goes_on_afterwards() {
    let (scene, client) = unserved();
    let mut child = scene.spawn(|| {
        let client = attach();
        let timers: Vec<_> = (0..500).map(|_| client.detached_timer().unwrap()).collect();
        trap_after(100, pause);
        for (n, timer) in (1..).zip(timers) {
            client.alt_reset(client.plain_slot(), timer, at(n)).unwrap();
        }
    });
    assert!(child.meets_trap());
    resize(&client, FIRST + CHUNK).unwrap();
    assert_eq!(fill(&client).len() as u32, FIRST + CHUNK - 500);
    child.resume();
    child.finish();
    assert_sound(&client);
    assert_fire_in_order(&client, client.capacity());
}

/// In a child: leaves this much address space, and returns what the limit was.
fn leave_address_space(bytes: u64) -> u64 {
    let pages = fs::read_to_string("/proc/self/statm").unwrap();
    let pages: u64 = pages.split(' ').next().unwrap().parse().unwrap();
    set_limit(libc::RLIMIT_AS, pages * 4096 + bytes)
}

/// In a child: has room for one chunk, and meets a growth of one and then of two more.
fn outgrown() {
    let client = attach();
    let (slot, timer, spare) = (client.plain_slot(), client.timer().unwrap(), client.timer());
    client.alt_reset(slot, spare.as_ref().unwrap().id(), Arm::after(HOUR)).unwrap();
    let unlimited = leave_address_space(3 << 20);
    linger();
    client.alt_reset(slot, timer.id(), at(5)).unwrap();
    linger();

    let cure = ["cannot map the new part", "ulimit -v"];
    assert_refused(client.alt_reset(slot, timer.id(), at(6)), &cure);
    assert_refused(client.stop(timer.id()), &cure);
    assert_refused(client.alt_manage(slot, Lcores::ALL, |_| panic!()), &cure);
    assert_refused(client.explain(client.engine().unwrap().recovery().check()), &cure);
    assert_eq!(client.reclaim().unwrap(), 0, "it cannot have swept what it cannot see");
    drop(spare);

    set_limit(libc::RLIMIT_AS, unlimited);
    assert_eq!(client.reclaim().unwrap(), 2);
    let mut fired = Vec::new();
    client.alt_manage(slot, Lcores::ALL, |expiry| fired.push(expiry.arg())).unwrap();
    assert_eq!((fired, Census::of(&client).timers), (vec![5], 1));
    assert_sound(&client);
}

fn outgrow(role: Role) {
    let (scene, client) = unserved();
    let mut child = scene.spawn(role).ready();
    resize(&client, FIRST + CHUNK).unwrap();
    child.tell("go on");
    let child = child.ready();
    resize(&client, FIRST + 3 * CHUNK).unwrap();
    // Both die with timers in the last chunk, and the second with a list locked.
    let owner = scene.spawn(|| {
        let _array = attach().timer_array(10).unwrap();
        linger();
    });
    let mut owner = owner.ready();
    let mut victim = scene.spawn(|| {
        let client = attach();
        let array = client.timer_array(10).unwrap();
        client.alt_reset(client.plain_slot(), array.id(0), Arm::after(HOUR)).unwrap();
        trap_after(3, die);
        client.alt_reset(client.plain_slot(), array.id(1), at(1)).unwrap();
    });
    assert!(victim.meets_trap() && holds_a_lock(&client, &victim));
    owner.kill();
    child.release();
    assert_sound(&client);
}

#[test]
fn a_client_short_of_address_space_gets_errors_changes_nothing_and_recovers() {
    outgrow(outgrown);
}

#[test]
#[ignore = "needs root, to lock memory"]
fn so_does_one_under_mlockall() {
    outgrow(|| {
        mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE).unwrap();
        outgrown();
    });
}

#[test]
fn a_client_that_has_closed_its_descriptors_is_told_to_attach_again() {
    let (scene, client) = unserved();
    let child = scene.spawn(|| {
        let client = attach();
        close_all();
        linger();
        assert_refused(client.arm_detached(client.plain_slot(), at(1)), &["grown", "attach again"]);
        attach().arm_detached(client.plain_slot(), at(2)).unwrap();
    });
    let child = child.ready();
    resize(&client, FIRST + 1).unwrap();
    child.release();
    assert_fire_in_order(&client, 1);
    assert_sound(&client);
}

/// In a child: has the parent step through its system calls, from here until it next pauses.
pub fn trace_me() {
    // SAFETY: this request takes no address.
    assert_eq!(unsafe { libc::ptrace(libc::PTRACE_TRACEME, 0, 0_usize, 0_usize) }, 0);
    pause();
}

/// A [traced](trace_me) child, stopped at its nth system call, or `None` if it makes fewer.
pub fn stopped_at_call(mut child: Child, nth: usize) -> Option<Child> {
    assert!(child.meets_trap());
    // One stop on the way into each call, and one on the way out.
    (0..2 * nth + 1).all(|_| child.trace(libc::PTRACE_SYSCALL) == Signal::SIGTRAP).then_some(child)
}

#[test]
fn a_grower_killed_or_paused_at_any_system_call_harms_nobody() {
    let grow = || {
        let client = attach();
        trace_me();
        resize(&client, FIRST + CHUNK + 1).unwrap();
        pause();
    };
    let mut outcomes = Vec::new();
    for nth in 0.. {
        let (scene, client) = unserved();
        let Some(mut grower) = stopped_at_call(scene.spawn(grow), nth) else { break };
        // Calls come in runs that only check a descriptor, so each step meets both fates.
        if nth % 2 == 0 {
            grower.kill();
            outcomes.push(client.capacity() as u32);
            resize(&client, FIRST + 1).unwrap();
        } else {
            // A rival that wants less must leave the pages that the other is about to publish.
            resize(&client, FIRST + 1).unwrap();
            assert_eq!(grower.trace(libc::PTRACE_CONT), Signal::SIGSTOP);
            assert_eq!(client.capacity() as u32, FIRST + CHUNK + 1);
        }
        assert_exactly_reserved(&client);
        let last = client.timer_array(1).unwrap();
        client.alt_reset(client.plain_slot(), last.id(0), at(1)).unwrap();
        assert_fire_in_order(&client, 1);
    }
    outcomes.dedup();
    assert_eq!(outcomes, [FIRST, FIRST + CHUNK + 1]);
}

#[test]
fn an_adopting_primary_grows_the_segment_and_takes_one_that_has_outgrown_its_flag() {
    let (scene, client) = unserved();
    send(&client, Arm::now().arg(7));
    for asked in [FIRST + 500, FIRST] {
        let primary = options().max_timers(asked).start(&scene.location).unwrap();
        assert_eq!((primary.is_adopted(), primary.capacity() as u32), (true, FIRST + 500));
    }
    let _primary = scene.primary();
    assert_eq!(receive(&client.subscribe(CallbackId::DEFAULT).unwrap()).arg(), 7);
}

#[test]
fn a_primary_grows_its_segment_before_it_is_full_and_no_further_than_its_limit() {
    let (scene, limit) = (Scene::roomy(), FIRST + CHUNK + 1000);
    assert_refused(options().grow_to(FIRST - 1).start(&scene.location), &["--grow-to 8191"]);
    let _primary = options().grow_to(limit).start(&scene.location).unwrap();
    let client = scene.attach();
    assert_served(&client);
    assert_eq!(client.capacity() as u32, FIRST);
    for allocated in 0..limit as usize {
        let has_room =
            || allocated < client.capacity() * 4 / 5 || client.capacity() == limit as usize;
        eventually("it grows", has_room);
        client.detached_timer().unwrap();
    }
    assert!(!within(50 * MS, || client.timer().is_ok()));
    assert_exactly_reserved(&client);
}
