//! Keys across deaths, races and growth, and when their memory cannot be had.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;

use nix::sys::signal::Signal;
use nix::sys::statfs::statfs;
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, Client, Error, Result, StopOutcome, TimerId};
use shmtimer_layout::crash;
use shmtimer_layout::format::{CHUNK_CELLS, CHUNK_SIZE};
use shmtimer_linux::Paths;
use shmtimer_primary::{HugePages, PrimaryOptions, Stopped, resize};

use crate::growth::{assert_exactly_reserved, stopped_at_call, trace_me, unserved};
use crate::memory::{MIB, mount_at, only_huge_mount, with_private_mounts};
use crate::support::habits::{close_all, enter_jail, give_up_root, set_limit};
use crate::support::*;

const DEFAULT: CallbackId = CallbackId::DEFAULT;

fn arm(client: &Client, key: impl AsRef<[u8]>, arm: Arm) -> Result<TimerId> {
    client.arm_key(client.served_slot()?, key, arm)
}

/// Arms the key that is made of `number`, which is also its argument.
fn add(client: &Client, number: usize) -> Result<TimerId> {
    arm(client, number.to_string(), Arm::after(HOUR).arg(number as u64))
}

#[track_caller]
fn assert_has(client: &Client, numbers: impl IntoIterator<Item = usize>) {
    for number in numbers {
        let timer = client.find_key(DEFAULT, number.to_string()).unwrap().expect("a key is lost");
        assert_eq!(client.timer_info(timer).unwrap().unwrap().arg, Some(number as u64));
    }
}

#[test]
fn keys_outlive_every_process_and_a_restart_of_the_primary() {
    let scene = Scene::roomy();
    let mut primary = scene.spawn(serve).ready();
    let armer = scene.spawn(|| {
        let client = attach();
        (0..100).for_each(|number| _ = add(&client, number).unwrap());
        linger();
    });
    armer.ready().kill();
    primary.kill();
    assert_eq!(scene.primary().stop(), Stopped::Kept);

    let (primary, client) = (scene.primary(), scene.attach());
    assert_has(&client, 0..100);
    let before = client.find_key(DEFAULT, "7").unwrap();
    assert_eq!(arm(&client, "7", Arm::now()).ok(), before);
    let expiry = receive(&client.subscribe(DEFAULT).unwrap());
    assert_eq!((Some(expiry.timer()), expiry.key()), (before, Some(&b"7"[..])));
    for number in 0..100 {
        let outcome = if number == 7 { StopOutcome::NotPending } else { StopOutcome::Cancelled };
        assert_eq!(client.cancel_key(DEFAULT, number.to_string()).unwrap(), outcome);
    }
    drop(client);
    assert_eq!(primary.stop(), Stopped::Removed);
}

#[test]
fn of_processes_that_race_to_arm_a_key_if_absent_exactly_one_does() {
    const KEYS: u64 = 150;
    let (scene, client) = unserved();
    let racer = || {
        let client = attach();
        linger();
        for key in 0..KEYS {
            // Whoever is ahead dozes somewhere in the call, so that the others catch up.
            crash::trap_after(fastrand::u64(..16), || thread::sleep(MS / 2));
            let slot = client.served_slot().unwrap();
            let outcome = client.arm_key_if_absent(slot, key.to_string(), Arm::after(HOUR));
            let outcome = outcome.unwrap();
            say(format_args!("{key} {} {}", outcome.timer, outcome.armed));
        }
    };
    let mut racers = [(); 4].map(|()| scene.spawn(racer).ready());
    racers.iter_mut().for_each(|racer| racer.tell("go"));
    for key in 0..KEYS {
        let mut lines = racers.each_mut().map(Child::hear::<String>);
        let timer = client.find_key(DEFAULT, key.to_string()).unwrap().unwrap();
        lines.sort();
        assert_eq!(lines, [false, false, false, true].map(|won| format!("{key} {timer} {won}")));
    }
    racers.into_iter().for_each(Child::finish);
    assert_eq!(Census::of(&client).timers as u64, KEYS);
    assert_exactly_reserved(&client);
    assert_sound(&client);
}

#[test]
fn a_key_that_is_armed_during_its_delivery_keeps_that_arming_however_the_delivery_ends() {
    let scene = Scene::roomy();
    let (_primary, client) = (scene.primary(), scene.attach());
    for ending in ["finish", "give back", "die"] {
        let old = arm(&client, "1", Arm::now()).unwrap();
        let consumer = scene.spawn(|| {
            let subscription = attach().subscribe(DEFAULT).unwrap();
            let delivery = subscription.recv().unwrap();
            say("ready");
            match hear::<String>().as_str() {
                "finish" => drop(delivery),
                "give back" => delivery.give_back(MS),
                _ => die(),
            }
        });
        let mut consumer = consumer.ready();
        consumer.pause();
        let new = add(&client, 1).unwrap();
        assert_eq!(client.timer_info(old).unwrap(), None);
        consumer.resume();
        consumer.tell(ending);
        assert_eq!(consumer.meets_trap(), ending == "die");
        eventually("the old timer is gone", || Census::of(&client).timers == 1);
        assert_has(&client, [1]);
        assert_eq!(client.free_timer(new).unwrap(), StopOutcome::Cancelled);
    }
    assert_sound(&client);
}

#[test]
fn keys_and_growth_take_turns_in_the_file_and_a_process_that_saw_neither_finds_them() {
    let (scene, client) = unserved();
    let early = scene.attach();
    add(&client, 0).unwrap();
    resize(&client, CHUNK_CELLS as u32 + 10).unwrap();
    let _ballast: Vec<_> = (10..CHUNK_CELLS).map(|_| client.timer().unwrap()).collect();
    (1..20).for_each(|number| _ = add(&client, number).unwrap());
    assert_eq!(client.mapping().segment().key_memory(), 3 * CHUNK_SIZE);
    assert_refused(add(&client, 20), &["shmtimer resize"]);
    resize(&client, 45_000).unwrap();
    add(&client, 20).unwrap();

    assert_has(&early, (0..=20).rev());
    let _primary = scene.primary();
    assert_has(&scene.attach(), 0..=20);
    assert_exactly_reserved(&client);
    assert_sound(&client);
}

#[test]
fn a_process_killed_or_paused_at_any_system_call_of_the_first_key_holds_up_nobody() {
    let first_key = || {
        let client = attach();
        trace_me();
        add(&client, 0).unwrap();
        pause();
    };
    // Most calls only check a descriptor, so a sample meets every step.
    for nth in (0..).step_by(5) {
        let (scene, client) = unserved();
        let Some(mut adder) = stopped_at_call(scene.spawn(first_key), nth) else {
            return assert!(nth > 10);
        };
        resize(&client, 9000).unwrap();
        add(&client, 1).unwrap();
        if nth % 2 == 0 {
            adder.kill();
            add(&client, 0).unwrap();
            client.reclaim().unwrap();
        } else {
            assert_eq!(adder.trace(libc::PTRACE_CONT), Signal::SIGSTOP);
        }
        assert_has(&client, [0, 1]);
        assert_eq!(Census::of(&client).timers, 2);
        assert_exactly_reserved(&client);
    }
}

#[test]
fn damage_to_the_directory_cuts_no_chunk_off_the_file() {
    let (scene, client) = unserved();
    add(&client, 0).unwrap();
    let tables = client.mapping().segment().tables;
    let offset = (&raw const tables.directory).addr() - (&raw const *tables).addr();
    let file = File::options().write(true).open(scene.location.segment_path()).unwrap();
    let size = file.metadata().unwrap().len();
    file.write_all_at(&[0; 2], offset as u64).unwrap();
    resize(&client, 1).unwrap();
    assert_eq!(file.metadata().unwrap().len(), size);
    assert_has(&client, [0]);
}

#[test]
fn each_segment_has_a_secret_of_its_own_even_if_it_was_migrated() {
    let [one, other] = [(); 2].map(|()| {
        let scene = Scene::roomy();
        crate::releases::plant(scene.location.dir(), &crate::releases::VERSION_2.image());
        let (_primary, client) = (scene.primary(), scene.attach());
        client.mapping().segment().tables.keys.secret.each_ref().map(|half| half.get())
    });
    assert!(one[0] != other[0] && one[1] != other[1]);
}

/// Asserts that a new key is refused with `cure`, and that no timer has come or gone.
#[track_caller]
fn assert_no_memory(client: &Client, number: usize, cure: &str) {
    let (before, refusal) = (Census::of(client), add(client, number));
    assert!(matches!(refusal, Err(Error::KeysFull { .. })), "{refusal:?}");
    assert_refused(refusal, &["another key", cure]);
    assert_eq!(client.find_key(DEFAULT, number.to_string()).unwrap(), None);
    assert_eq!(Census::of(client), before);
}

#[test]
fn a_limit_on_file_size_or_a_closed_descriptor_refuses_a_key_and_changes_nothing() {
    let (scene, client) = unserved();
    let child = scene.spawn(|| {
        let (client, size) = (attach(), fs::metadata(location().segment_path()).unwrap().len());
        // Room for nothing, and then for the cells but not for the index.
        for limit in [size, size + 4 * MIB] {
            set_limit(libc::RLIMIT_FSIZE, limit);
            assert_no_memory(&client, 0, "ulimit -f");
            assert_exactly_reserved(&client);
        }
        close_all();
        assert_no_memory(&client, 0, "attach again");
    });
    child.finish();
    add(&client, 0).unwrap();
    assert_sound(&client);
}

/// `dir` has room for the timers, the index and one chunk of cells.
fn add_keys_until_there_is_no_room(options: PrimaryOptions, dir: &Path) {
    let (_primary, client) = (options.max_timers(30_000).start(&location()).unwrap(), attach());
    let _ballast: Vec<_> = (10..CHUNK_CELLS).map(|_| client.timer().unwrap()).collect();
    (0..10).for_each(|number| _ = add(&client, number).unwrap());
    let free = statfs(dir).unwrap().blocks_free();
    assert_no_memory(&client, 10, "cancel some keys, or enlarge");
    assert_eq!(statfs(dir).unwrap().blocks_free(), free);
    assert_exactly_reserved(&client);

    add(&client, 9).unwrap();
    assert_served(&client);
    client.cancel_key(DEFAULT, "0").unwrap();
    add(&client, 10).unwrap();
    assert_has(&client, 1..=10);
    assert_sound(&client);
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn a_full_tmpfs_refuses_a_new_key_until_one_is_cancelled() {
    with_private_mounts(|| {
        mount_at(location().runtime_dir(), "tmpfs", "size=23M");
        add_keys_until_there_is_no_room(options(), location().runtime_dir());
    });
}

#[test]
#[ignore = "needs root, unshare(1) and 22 MiB of free 2 MiB huge pages"]
fn too_few_huge_pages_refuse_a_new_key_until_one_is_cancelled() {
    with_private_mounts(|| {
        let huge = only_huge_mount(22 * MIB);
        add_keys_until_there_is_no_room(options().huge_pages(HugePages::In(huge.clone())), &huge);
    });
}

#[test]
#[ignore = "needs root"]
fn threads_of_a_process_that_has_dropped_its_privileges_or_is_in_a_jail_add_the_first_keys() {
    fn add_keys_after(habit: fn()) {
        let client = &attach();
        habit();
        thread::scope(|scope| {
            (0..4).for_each(|n| _ = scope.spawn(move || add(client, n).unwrap()))
        });
    }
    for role in [|| add_keys_after(give_up_root), || add_keys_after(enter_jail)] {
        let (scene, client) = unserved();
        scene.spawn(role).finish();
        assert_has(&client, 0..4);
        assert_exactly_reserved(&client);
    }
}
