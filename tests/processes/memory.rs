//! Huge pages, and too little memory of either kind. Each test mounts a file system of its own,
//! in a mount namespace that ends with it.

use std::fs;
use std::path::{Path, PathBuf};

use nix::mount::{MsFlags, mount};
use nix::sys::statfs::statfs;
use shmtimer::{Arm, CallbackId};
use shmtimer_primary::{Error, HugePages, PrimaryOptions, Stopped, resize};

use crate::growth::assert_exactly_reserved;
use crate::support::*;

pub const MIB: u64 = 1 << 20;

pub fn with_private_mounts(role: Role) {
    Scene::new().spawn_unshared(&["--mount", "--propagation=private"], role).finish();
}

pub fn mount_at(dir: &Path, kind: &str, options: &str) {
    fs::create_dir_all(dir).unwrap();
    mount(Some(kind), dir, Some(kind), MsFlags::empty(), Some(options)).unwrap();
}

/// Mounts a hugetlbfs of this size, and covers every other so that it is the only one.
pub fn only_huge_mount(size: u64) -> PathBuf {
    for other in shmtimer_primary::internal::huge_mounts() {
        mount_at(&other.path, "tmpfs", "size=4k");
    }
    let dir = location().runtime_dir().join("huge");
    mount_at(&dir, "hugetlbfs", &format!("pagesize=2M,size={size}"));
    dir
}

pub fn is_empty(dir: &Path) -> bool {
    let filesystem = statfs(dir).unwrap();
    fs::read_dir(dir).unwrap().count() == 0 && filesystem.blocks_free() == filesystem.blocks()
}

fn assert_no_room(options: PrimaryOptions, dir: &Path, size: u64) {
    let error = options.start(&location()).unwrap_err();
    let Error::NoRoom { needed, available, .. } = error else { panic!("{error}") };
    assert!(needed > size && available == size, "{error}");
    let parts = [&needed.to_string(), &size.to_string(), dir.to_str().unwrap(), "--max-timers"];
    assert_refused(Err::<(), _>(error), &parts);
    assert!(is_empty(dir) && !location().dir().exists());
}

#[test]
#[ignore = "needs root, unshare(1) and 16 MiB of free 2 MiB huge pages"]
fn a_segment_in_huge_pages_is_served_adopted_and_given_back() {
    with_private_mounts(|| {
        let huge = only_huge_mount(16 * MIB);
        let options = || options().huge_pages(HugePages::IfAvailable);
        let (first, client) = (options().start(&location()).unwrap(), attach());
        assert_eq!(first.huge_page_size(), Some(2 * MIB));
        assert!(!is_empty(&huge));
        assert_served(&client);
        assert_eq!(first.stop(), Stopped::Kept);
        send(&client, Arm::now().arg(7));

        let declined = options().huge_pages(HugePages::Never).start(&location());
        assert_refused(declined, &["conflicts with --no-huge"]);
        let second = options().huge_pages(HugePages::In(huge.clone())).start(&location()).unwrap();
        assert_eq!(receive(&client.subscribe(CallbackId::DEFAULT).unwrap()).arg(), 7);
        drop(client);
        assert_eq!(second.stop(), Stopped::Removed);
        assert!(is_empty(&huge));
    });
}

#[test]
#[ignore = "needs root, unshare(1) and 4 MiB of free 2 MiB huge pages"]
fn too_few_huge_pages_are_an_error_if_demanded_and_otherwise_done_without() {
    with_private_mounts(|| {
        let huge = only_huge_mount(4 * MIB);
        assert_no_room(options().huge_pages(HugePages::In(huge.clone())), &huge, 4 * MIB);
        let primary = options().huge_pages(HugePages::IfAvailable).start(&location()).unwrap();
        assert_eq!(primary.huge_page_size(), None);
        assert_served(&attach());
        assert!(is_empty(&huge));
    });
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn too_small_a_tmpfs_is_an_error_that_leaves_no_file() {
    with_private_mounts(|| {
        mount_at(location().runtime_dir(), "tmpfs", "size=1M");
        assert_no_room(options(), location().runtime_dir(), MIB);
    });
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn the_default_segment_fits_in_64_mib_and_works_when_the_rest_is_full() {
    with_private_mounts(|| {
        mount_at(location().runtime_dir(), "tmpfs", "size=64M");
        let primary =
            PrimaryOptions::new().huge_pages(HugePages::Never).start(&location()).unwrap();
        let filler = fs::write(location().runtime_dir().join("filler"), vec![1; 64 << 20]);
        assert_eq!(filler.unwrap_err().kind(), std::io::ErrorKind::StorageFull);
        // A page that had not been reserved would now raise SIGBUS.
        let client = attach();
        assert_served(&client);
        for _ in 0..primary.capacity() {
            client.arm_detached(client.plain_slot(), Arm::after(HOUR)).unwrap();
        }
        assert_sound(&client);
    });
}

#[test]
#[ignore = "needs root, unshare(1) and 16 MiB of free 2 MiB huge pages"]
fn in_huge_pages_too_a_wake_up_crosses_namespaces_and_closed_descriptors_kill_nobody() {
    with_private_mounts(|| {
        let dir = only_huge_mount(16 * MIB);
        let start = || options().huge_pages(HugePages::In(dir.clone())).start(&location()).unwrap();
        let (primary, client) = (start(), attach());
        let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
        habits::assert_wakes(&subscription);
        drop(primary);
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
        let primary = start();
        habits::assert_wakes(&subscription);
        drop(primary);

        habits::close_all();
        assert_eq!(attach().reclaim().unwrap(), 0);
        assert_eq!(Census::of(&client).subscriptions, 1);
        drop((subscription, client));
        assert_eq!(start().stop(), Stopped::Removed);
        assert!(is_empty(&dir));
    });
}

/// `dir` has 22 MiB, of which the segment takes about 16 at first.
fn grow_until_there_is_no_room(options: PrimaryOptions, dir: &Path) {
    let (primary, client) = (options.clone().start(&location()).unwrap(), attach());
    let free = || statfs(dir).unwrap().blocks_free();
    let before = free();
    let refusal = resize(&client, 100_000);
    assert!(matches!(refusal, Err(Error::NoRoomToGrow { .. })), "{refusal:?}");
    assert_refused(refusal, &["100000 timers", dir.to_str().unwrap()]);
    drop(primary);
    assert_refused(options.clone().max_timers(100_000).start(&location()), &["as it was"]);
    assert_eq!((client.capacity(), free()), (8192, before));
    assert_exactly_reserved(&client);

    // A step that does not fit gives way to one that does.
    let _primary = options.grow_to(1 << 20).start(&location()).unwrap();
    resize(&client, 40_000).unwrap();
    for _ in 0..56_000 {
        eventually("there is room", || {
            client.arm_detached(client.plain_slot(), Arm::after(HOUR)).is_ok()
        });
    }
    assert_eq!(free(), 0);
    assert_served(&client);
    assert_sound(&client);
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn a_segment_grows_as_far_as_its_tmpfs_allows_and_a_refusal_changes_nothing() {
    with_private_mounts(|| {
        mount_at(location().runtime_dir(), "tmpfs", "size=22M");
        grow_until_there_is_no_room(options(), location().runtime_dir());
    });
}

#[test]
#[ignore = "needs root, unshare(1) and 22 MiB of free 2 MiB huge pages"]
fn a_segment_grows_as_far_as_its_huge_pages_allow_and_a_refusal_keeps_none() {
    with_private_mounts(|| {
        let huge = only_huge_mount(22 * MIB);
        grow_until_there_is_no_room(options().huge_pages(HugePages::In(huge.clone())), &huge);
    });
}
