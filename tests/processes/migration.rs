//! A primary meets a segment that an earlier release made.

use std::fs::{self, File, Permissions};
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use shmtimer::event::Adapter;
use shmtimer::{
    Arm, AttachOptions, Client, Deadline, Error, Lcores, Location, MissedTicks, Poll, SlotId,
    SlotKind, TimerId,
};
use shmtimer_layout::crash;
use shmtimer_layout::format::Header;
use shmtimer_primary::internal::start_with;
use shmtimer_primary::{HugePages, Primary, PrimaryOptions};

use crate::memory::{MIB, is_empty, mount_at, only_huge_mount, with_private_mounts};
use crate::releases::{self, RELEASES, Release, VERSION_1, VERSION_2};
use crate::support::*;

const DAY: Duration = Duration::from_secs(86_400);

/// Makes `image` the segment at `location`, in the huge pages of `huge` if that is given.
fn plant(location: &Location, image: &[u8], huge: Option<&Path>) -> PathBuf {
    let Some(huge) = huge else { return releases::plant(location.dir(), image) };
    let (link, target) =
        (releases::plant(location.dir(), &[]), huge.join("shmtimer-test-0123456789abcdef"));
    fs::remove_file(&link).unwrap();
    symlink(&target, &link).unwrap();
    let file = File::create_new(&target).unwrap();
    file.set_permissions(Permissions::from_mode(0o600)).unwrap();
    file.set_len((image.len() as u64).next_multiple_of(2 * MIB)).unwrap();
    // SAFETY: no other process knows of the file yet.
    unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap()[..image.len()].copy_from_slice(image);
    link
}

fn is_intact(segment: &Path, image: &[u8]) -> bool {
    fs::read(segment).unwrap().starts_with(image)
}

/// The version and the stage in a file's header.
fn header(file: &File) -> Option<[u32; 2]> {
    let mut bytes = [[0; 4]; 2];
    file.read_exact_at(bytes.as_flattened_mut(), 8).ok().map(|()| bytes.map(u32::from_ne_bytes))
}

fn names(dir: &Path) -> Vec<PathBuf> {
    let mut names: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    names.sort();
    names
}

impl Release {
    fn timer(self, name: &str) -> TimerId {
        TimerId::from_bits(self.id(name))
    }

    fn slot(self, name: &str) -> SlotId {
        SlotId::from_bits(self.id(name) as u32)
    }
}

/// Asserts that everything is as `holder.c` left it, and uses it up.
fn assert_carried_over(client: &Client, release: Release) {
    assert_eq!(client.capacity(), 100);
    assert_has_contents(client, release);
}

fn assert_has_keys(client: &Client, release: Release) {
    let sessions = client.find_callback("sessions").unwrap().unwrap();
    let find = |key| client.find_key(sessions, key).unwrap();
    let [retried, daily] = ["retried", "daily"].map(|key| release.timer(key));
    assert_eq!(["retried", "daily", "cancelled"].map(find), [Some(retried), Some(daily), None]);
    let info = client.list().unwrap().map(Result::unwrap).find(|info| info.id == daily).unwrap();
    assert_eq!((info.period, info.missed_ticks), (Some(DAY), Some(MissedTicks::CatchUp(3 * DAY))));

    let expiry = receive(&client.subscribe(sessions).unwrap());
    assert_eq!((expiry.timer(), expiry.arg(), expiry.attempt()), (retried, 10, 3));
    assert_eq!(find("retried"), None);
    let stats = client.callback_stats(sessions).unwrap();
    assert_eq!((stats.armed, stats.cancelled), (3, 1));
}

fn assert_has_contents(client: &Client, release: Release) {
    let (timer, slot) = (|name| release.timer(name), |name| release.slot(name));
    assert_sound(client);
    if release.version >= 2 {
        assert_has_keys(client, release);
    }
    let stats = client.stats(slot("ticks"), Lcores::ALL).unwrap();
    assert_eq!((stats.armed, stats.waiting), (4, 3));
    assert_eq!(client.served_slot().unwrap(), slot("served"));
    assert_eq!(client.find_slot("ticks").unwrap(), Some(slot("ticks")));
    assert_eq!(client.find_slot("freed").unwrap(), None);
    let successor = client.alloc_slot(None, SlotKind::Polled).unwrap();
    assert_eq!(successor.index(), slot("freed").index());
    assert!(matches!(client.free_slot(slot("freed")), Err(Error::StaleSlot)));

    // Their records are in use again, and their ids must not be.
    let _fresh = [(); 2].map(|()| client.timer().unwrap());
    for gone in ["reused", "stale", "owned"] {
        assert!(matches!(client.deadline(timer(gone)), Err(Error::StaleTimer)), "{gone}");
    }
    assert_eq!(client.deadline(timer("idle")).unwrap(), None);
    let far = Deadline::from_nanos((36_500 * DAY).as_nanos() as u64);
    assert_eq!(client.deadline(timer("pending")).unwrap(), Some(far));
    let adapter = Adapter::lookup(client, "connections").unwrap().unwrap();
    assert_eq!(adapter.config(), shmtimer::event::AdapterConfig::new(DAY, 36_500 * DAY, 8));
    assert_eq!(adapter.stats().unwrap().waiting, 1);

    let jobs = client.find_callback("jobs").unwrap().unwrap();
    assert_eq!(u64::from(jobs.to_bits()), release.id("jobs"));
    let subscription = client.subscribe(jobs).unwrap();
    let mut got = [(); 4].map(|()| receive(&subscription)).to_vec();
    // The unfinished delivery has no place among those that were queued.
    got.sort_by_key(|expiry| !expiry.is_redelivered());
    let got: Vec<_> =
        got.iter().map(|e| (e.timer(), e.arg(), e.is_redelivered(), e.is_periodic())).collect();
    let queued = [
        (timer("first"), 1, true, false),
        (timer("second"), 2, false, false),
        (timer("third"), 3, false, true),
        (timer("fourth"), 4, false, false),
    ];
    assert_eq!(got, queued);
    assert!(subscription.try_recv().unwrap().is_none());
    assert!(matches!(client.deadline(timer("second")), Err(Error::StaleTimer)));
    assert!(client.pending(timer("third")).unwrap());

    let mut fired = Vec::new();
    for now in [99, 300, 350] {
        let poll = Poll::new(Lcores::ALL).at(Deadline::from_nanos(now));
        client.alt_manage(slot("ticks"), poll, |e| fired.push((now, e.timer(), e.arg()))).unwrap();
    }
    let due = [(300, "periodic", 7), (300, "early", 8), (300, "late", 6), (350, "periodic", 7)];
    assert_eq!(fired, due.map(|(now, name, arg)| (now, timer(name), arg)));
}

#[test]
fn ids_order_and_marks_survive_a_migration() {
    for release in RELEASES {
        let scene = Scene::new();
        let old = File::open(plant(&scene.location, &release.image(), None)).unwrap();
        let refusal = Client::attach(&scene.location);
        assert!(matches!(refusal, Err(Error::WrongFormat { .. })));
        assert_refused(refusal, &[&release.format(), "start this release's primary"]);

        let location = scene.location.clone();
        let patient =
            std::thread::spawn(move || AttachOptions::new().wait(PATIENCE).attach(&location));
        let primary = Primary::start(&scene.location).unwrap();
        assert!(primary.is_adopted() && primary.huge_page_size().is_none());
        assert_eq!(
            header(&old),
            Some([release.version, Header::CLOSING]),
            "one who has it open is turned away"
        );
        let client = patient.join().unwrap().unwrap();
        assert_carried_over(&client, release);
        assert_served(&client);
    }
}

#[test]
fn a_migrated_segment_takes_keys_and_its_old_timers_are_listed_and_given_back() {
    for release in RELEASES {
        let (scene, timer) = (Scene::roomy(), |name| release.timer(name));
        plant(&scene.location, &release.image(), None);
        let (_primary, client) = (Primary::start(&scene.location).unwrap(), scene.attach());
        let list = || client.list().unwrap().map(Result::unwrap).collect::<Vec<_>>();
        let (old, jobs) = (list(), client.find_callback("jobs").unwrap().unwrap());
        assert!(old.iter().any(|info| info.id == timer("idle")));
        let keys = old.iter().filter(|info| info.key.is_some()).count();
        assert_eq!(keys, if release.version == 1 { 0 } else { 2 });

        let arm = |n: usize| {
            client.arm_key(release.slot("served"), [n as u8], Arm::after(DAY).callback(jobs))
        };
        let keyed: Vec<_> = (0..).map_while(|n| arm(n).ok()).collect();
        assert_eq!(old.len() + keyed.len(), client.capacity());
        for (n, id) in keyed.into_iter().enumerate() {
            assert!(["reused", "stale", "owned"].iter().all(|gone| timer(gone) != id));
            assert_eq!(client.find_key(jobs, [n as u8]).unwrap(), Some(id));
            client.cancel_key(jobs, [n as u8]).unwrap();
        }
        assert!(list().iter().map(|info| info.id).eq(old.iter().map(|info| info.id)));

        let subscription = client.subscribe_shared(jobs).unwrap();
        let deliveries = [(); 4].map(|()| subscription.recv().unwrap());
        deliveries.into_iter().for_each(|delivery| delivery.give_back(MS));
        let mut again = [(); 4].map(|()| receive(&subscription)).map(|e| (e.arg(), e.attempt()));
        again.sort_unstable();
        assert_eq!(again, [(1, 3), (2, 2), (3, 2), (4, 2)]);
        assert_sound(&client);
    }
}

#[test]
#[ignore = "needs root"]
fn the_group_and_mode_survive_a_migration() {
    let scene = Scene::new();
    let segment = plant(&scene.location, &VERSION_2.image(), None);
    chown(&segment, None, Some(4321)).unwrap();
    fs::set_permissions(&segment, Permissions::from_mode(0o640)).unwrap();
    let _primary = PrimaryOptions::new().group(4321).start(&scene.location).unwrap();
    let new = segment.metadata().unwrap();
    assert_eq!((new.gid(), new.mode() & 0o7777), (4321, 0o640));
}

#[test]
fn conflicting_options_change_nothing_unless_the_old_segment_is_unused() {
    let (scene, mut image) = (Scene::new(), VERSION_1.image());
    let segment = plant(&scene.location, &image, None);
    let start = |options: PrimaryOptions| options.start(&scene.location);
    let smaller = || options().max_timers(50);
    assert_refused(start(smaller()), &["room for 100 timers", "--max-timers 50"]);
    assert_refused(start(PrimaryOptions::new().group(4321)), &["no group", "--group 4321"]);
    let huge = PrimaryOptions::new().huge_pages(HugePages::In("/dev/shm".into()));
    assert_refused(start(huge), &["ordinary pages", "--huge-dir"]);
    assert!(is_intact(&segment, &image));
    assert_eq!(names(scene.location.dir()), [segment.as_path()]);

    image[VERSION_1.records..][..100 * 32].fill(0);
    fs::write(&segment, &image).unwrap();
    let process = releases::join(&segment, 255).unwrap();
    assert_refused(start(smaller()), &["--max-timers 50"]);
    assert!(is_intact(&segment, &image));
    drop(process);
    // A child that another test is starting may have the lock for a moment yet.
    eventually("the lock is free", || start(smaller()).is_ok_and(|new| new.capacity() == 50));
}

#[test]
fn a_migration_may_raise_the_capacity() {
    for release in RELEASES {
        let scene = Scene::new();
        plant(&scene.location, &release.image(), None);
        let primary = options().max_timers(200).start(&scene.location).unwrap();
        assert_eq!((primary.is_adopted(), primary.capacity()), (true, 200));
        assert_has_contents(&scene.attach(), release);
    }
}

#[test]
fn an_old_segment_from_before_a_reboot_is_discarded() {
    for release in RELEASES {
        let (scene, mut image) = (Scene::new(), release.image());
        image[releases::BOOT_ID] ^= 1;
        plant(&scene.location, &image, None);
        assert_refused(Client::attach(&scene.location), &["before a reboot"]);
        assert!(!scene.primary().is_adopted());
    }
}

#[test]
fn an_old_segment_that_is_cut_short_is_refused_and_kept() {
    let (first, grown) = (VERSION_1.image(), VERSION_2.image());
    // The last has lost its key index, which does not matter, and the chunk before, which does.
    let lengths = [VERSION_2.records + 64, 16 << 20, grown.len() - (4 << 20)];
    let cut = lengths.map(|len| &grown[..len]);
    for image in cut.into_iter().chain([&first[..VERSION_1.records + 64]]) {
        let scene = Scene::new();
        let segment = plant(&scene.location, image, None);
        assert_refused(
            Primary::start(&scene.location),
            &["not a usable segment", "remove --force"],
        );
        assert!(is_intact(&segment, image));
        assert_eq!(names(scene.location.dir()), [segment]);
    }
}

#[test]
fn a_grown_segment_is_adopted_with_the_flags_that_made_it_before_and_after_its_migration() {
    let scene = Scene::new();
    plant(&scene.location, &VERSION_2.image(), None);
    let start = |timers| options().max_timers(timers).start(&scene.location);
    assert_refused(start(VERSION_2.first_capacity - 1), &["room for 4 timers"]);
    drop(start(VERSION_2.first_capacity).unwrap());
    let _primary = start(VERSION_2.first_capacity).unwrap();
    assert_carried_over(&scene.attach(), VERSION_2);
}

#[test]
fn what_old_processes_add_to_the_file_during_the_wait_is_migrated() {
    let (scene, image) = (Scene::new(), VERSION_2.image());
    let segment = plant(&scene.location, &image[..16 << 20], None);
    let mut old_process = releases::join(&segment, 0);
    let mut grow_and_leave = |_: Option<&str>| {
        if let Some(file) = old_process.take() {
            file.write_all_at(&image, 0).unwrap();
        }
        ControlFlow::Continue(())
    };
    let _primary =
        start_with(&PrimaryOptions::new(), &scene.location, &mut grow_and_leave).unwrap();
    assert_carried_over(&scene.attach(), VERSION_2);
}

#[test]
fn a_migration_waits_for_old_processes_and_then_lets_none_join() {
    for release in RELEASES {
        let (scene, image) = (Scene::new(), release.image());
        let segment = plant(&scene.location, &image, None);
        let old_process: Role = || {
            let _lock = releases::join(&location().dir().join("segment"), hear()).unwrap();
            linger();
        };
        let join = |entry| {
            let mut child = scene.spawn(old_process);
            child.tell(entry);
            child.ready()
        };
        let mut first = join(0);
        let mut primary = scene.spawn(|| {
            crash::trap_after(0, pause);
            say("ready");
            let _primary = Primary::start(&location()).unwrap();
            linger();
        });
        primary = primary.ready();
        assert!(!within(200 * MS, || primary.is_paused()));
        let mut last = join(255);
        first.kill();
        assert!(!within(200 * MS, || primary.is_paused()));
        assert_eq!(names(scene.location.dir()), [segment.as_path()]);

        last.kill();
        assert!(primary.meets_trap());
        assert!((0..256).all(|entry| releases::join(&segment, entry).is_none()));
        assert!(is_intact(&segment, &image));
        primary.resume();
        let _primary = primary.ready();
        assert_carried_over(&scene.attach(), release);
    }
}

/// Runs `victim` on a fresh old segment, and checks what the next primary makes of its remains.
/// Returns whether the new segment was in place by then.
fn trial(scene: &Scene, release: Release, huge: Option<&Path>, victim: impl FnOnce()) -> bool {
    let (mut image, dir) = (release.image(), scene.location.dir());
    let segment = plant(&scene.location, &image, huge);
    // Stands for an old process that has mapped the file, and is about to attach.
    let latecomer = File::open(&segment).unwrap();
    victim();
    let replaced = header(&File::open(&segment).unwrap()).unwrap()[0] != release.version;
    let [_, stage] = header(&latecomer).unwrap();
    drop(latecomer);
    assert!(!replaced || stage == Header::CLOSING, "it would attach to a file with no name");
    image[releases::STAGE..][..4].copy_from_slice(&stage.to_ne_bytes());
    assert!(replaced || is_intact(&segment, &image));

    let primary = Primary::start(&scene.location).unwrap();
    assert_eq!(primary.huge_page_size().is_some(), huge.is_some());
    assert_carried_over(&scene.attach(), release);
    drop(primary);
    assert_eq!(names(dir), [segment.as_path()]);
    if let Some(huge) = huge {
        let pages = segment.read_link().unwrap();
        assert_eq!(names(huge), [pages.as_path()]);
        fs::remove_file(pages).unwrap();
        assert!(is_empty(huge));
    }
    fs::remove_dir_all(dir).unwrap();
    replaced
}

/// There are thousands of writes, so this takes both ends and a few between.
fn kill_at_writes(release: Release, huge: Option<&Path>) {
    let scene = Scene::new();
    let kill_after = |writes: u64| {
        trial(&scene, release, huge, || {
            let mut child = scene.spawn(|| {
                crash::trap_after(hear(), die);
                let _primary = Primary::start(&location()).unwrap();
                die();
            });
            child.tell(writes);
            assert!(child.meets_trap());
        })
    };
    // Bisection closes in on the last write before the rename, and the first after it.
    let (mut before, mut after) = (1, 1 << 20);
    assert!(!kill_after(0) && !kill_after(before) && kill_after(after));
    while after - before > 1 {
        let middle = before.midpoint(after);
        *if kill_after(middle) { &mut after } else { &mut before } = middle;
    }
    assert!(!kill_after(before - 1) && kill_after(after + 1));
}

/// Stops a primary around each system call, and kills it once the files have changed once, twice
/// and so on, until it gets as far as to listen for messages.
fn kill_at_file_changes(release: Release, huge: Option<&Path>) {
    let scene = Scene::new();
    let files = || {
        let paths = [scene.location.dir()].into_iter().chain(huge).flat_map(names);
        let describe = |path: PathBuf| {
            // It grows piece by piece, which counts as one step.
            let file = path.metadata().ok().map(|file| (file.ino(), file.len() > 0));
            (File::open(&path).ok().as_ref().and_then(header), file, path)
        };
        paths.map(describe).collect::<Vec<_>>()
    };
    let (mut outcomes, mut listening) = (Vec::new(), false);
    while !listening {
        let changes = outcomes.len() + 1;
        outcomes.push(trial(&scene, release, huge, || {
            let mut child = scene.spawn(|| {
                trace(libc::PTRACE_TRACEME as _, 0);
                pause();
                let _primary = Primary::start(&location()).unwrap();
            });
            let pid = Pid::from_raw(child.pid() as i32);
            // It leaves a child that has ended for `Child` to collect.
            let flags = WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WNOWAIT;
            let stops = || matches!(waitid(Id::Pid(pid), flags), Ok(WaitStatus::PtraceEvent(..)));
            assert!(stops());
            for _ in 0..changes {
                let before = files();
                while files() == before {
                    trace(libc::PTRACE_SYSCALL as _, pid.as_raw());
                    assert!(stops(), "the primary has ended");
                }
            }
            listening = scene.location.dir().join("messages").exists();
            child.kill();
        }));
    }
    // The draft is made, reserved and filled, and the old segment closed. In huge pages the draft's
    // link comes first, and after the rename the old segment loses its pages and its link.
    let replaced = outcomes.iter().filter(|&&replaced| replaced).count();
    let least = if huge.is_some() { (4, 4) } else { (3, 2) };
    assert!(outcomes.is_sorted(), "{outcomes:?}");
    assert!(outcomes.len() - replaced >= least.0 && replaced >= least.1, "{outcomes:?}");
}

fn trace(request: u16, pid: i32) {
    // SAFETY: neither request that is made here reads or writes memory.
    assert_eq!(unsafe { libc::ptrace(request.into(), pid, 0_usize, 0_usize) }, 0);
}

#[test]
fn a_kill_at_a_write_of_a_migration_loses_nothing() {
    RELEASES.into_iter().for_each(|release| kill_at_writes(release, None));
}

#[test]
fn a_kill_at_each_change_to_the_files_loses_nothing() {
    RELEASES.into_iter().for_each(|release| kill_at_file_changes(release, None));
}

#[test]
#[ignore = "needs root, unshare(1) and 44 MiB of free 2 MiB huge pages"]
fn a_kill_in_a_migration_of_huge_pages_loses_and_leaks_nothing() {
    with_private_mounts(|| {
        let huge = only_huge_mount(44 * MIB);
        for release in RELEASES {
            kill_at_writes(release, Some(&huge));
            kill_at_file_changes(release, Some(&huge));
        }
    });
}

#[test]
#[ignore = "needs root, unshare(1) and 24 MiB of free 2 MiB huge pages"]
fn too_little_room_for_both_segments_keeps_the_old_one() {
    with_private_mounts(|| {
        let (location, image) = (location(), VERSION_1.image());
        mount_at(location.runtime_dir(), "tmpfs", "size=24M");
        let huge = only_huge_mount(24 * MIB);
        // Ordinary pages would have room for the first, and must not be taken in its place.
        for pages in [Some(huge.as_path()), None] {
            let segment = plant(&location, &image, pages);
            let error = Primary::start(&location).unwrap_err();
            assert!(matches!(error, shmtimer_primary::Error::NoRoom { .. }), "{error}");
            assert!(!error.to_string().contains("--max-timers"), "{error}");
            let place = pages.unwrap_or(location.runtime_dir()).to_str().unwrap();
            assert_refused(Err::<(), _>(error), &["migrating", "old one, which is kept", place]);
            assert!(is_intact(&segment, &image));
            assert_eq!((names(location.dir()).len(), names(&huge).len()), (1, 1));
            fs::remove_dir_all(location.dir()).unwrap();
        }
    });
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn too_little_room_for_the_chunks_is_reported_for_the_whole_copy() {
    with_private_mounts(|| {
        let (location, image) = (location(), VERSION_2.image());
        // The copy lacks room for its first extent, its added timers, its keys and their index.
        for spare in [10, 17, 19, 21].map(|mib| mib * MIB) {
            let size = format!("size={}", image.len() as u64 + spare);
            mount_at(location.runtime_dir(), "tmpfs", &size);
            let segment = plant(&location, &image, None);
            let figures = format!("needs {} bytes beside the old one", image.len());
            assert_refused(Primary::start(&location), &[&figures, &format!("has {spare};")]);
            assert!(is_intact(&segment, &image));
            assert_eq!(names(location.dir()), [segment]);
        }
    });
}
