//! Starting and attaching, and what each refusal says.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::num::NonZeroUsize;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous};
use shmtimer::internal::ClientInternals;
use shmtimer::{AttachOptions, CallbackId, Client, CoreMap, Error, Lcore, Location};
use shmtimer_layout::format::VERSION;
use shmtimer_linux::Paths;

use crate::support::*;

fn lcores(ids: &[u8]) -> AttachOptions {
    let lcores = ids.iter().map(|&id| Lcore::new(id).unwrap()).collect();
    AttachOptions::new().lcores(CoreMap::unpinned(lcores))
}

#[test]
fn each_reason_for_not_attaching_has_its_own_message_with_the_path_and_the_cure() {
    let scene = Scene::new();
    let path = scene.location.segment_path().display().to_string();
    let refused = |parts: [&str; 2]| {
        assert_refused(Client::attach(&scene.location), &[&path, parts[0], parts[1]])
    };
    refused(["no primary", "shmtimer primary --file-prefix test"]);

    let neighbour = Location::in_dir(scene.location.runtime_dir(), "neighbour").unwrap();
    let neighbour = options().start(&neighbour).unwrap();
    refused(["prefixes in use", "(neighbour)"]);
    drop(neighbour);

    let mut primary = scene.spawn(|| {
        shmtimer_layout::crash::trap_after(1, pause);
        serve();
    });
    assert!(primary.meets_trap());
    refused(["still being laid out", "wait"]);
    primary.resume();

    let (_primary, client) = (primary.ready(), scene.attach());
    client.engine().unwrap().segment().tables.header.version.set(VERSION + 1);
    refused([&format!("format version {}", VERSION + 1), "same release"]);
}

#[test]
fn sixteen_secondaries_that_start_with_the_primary_attach_whole_or_are_told_to_retry() {
    let scene = Scene::new();
    let waiting: Role = || {
        say("ready");
        assert_served(&AttachOptions::new().wait(PATIENCE).attach(&location()).unwrap());
    };
    let retrying: Role = || {
        say("ready");
        loop {
            match Client::attach(&location()) {
                Ok(client) => return assert_served(&client),
                Err(Error::NoSegment { .. } | Error::NotReady { .. }) => std::thread::yield_now(),
                Err(error) => panic!("{error}"),
            }
        }
    };
    let roles = [waiting; 8].into_iter().chain([retrying; 8]);
    let secondaries: Vec<_> = roles.map(|role| scene.spawn(role)).collect();
    let secondaries: Vec<_> = secondaries.into_iter().map(Child::ready).collect();
    let _primary = scene.primary();
    secondaries.into_iter().for_each(Child::finish);
    assert_sound(&scene.attach());
}

#[test]
fn of_primaries_that_start_together_one_wins() {
    let scene = Scene::new();
    let contend: Role = || {
        linger();
        let outcome = options().start(&location());
        say(outcome.is_ok());
        match outcome {
            Ok(_primary) => linger(),
            Err(error) => assert_refused(Err::<(), _>(error), &["already running"]),
        }
    };
    let mut rivals = [(); 4].map(|()| scene.spawn(contend).ready());
    rivals.iter_mut().for_each(|rival| rival.tell("go"));
    let (won, lost): (Vec<_>, Vec<_>) =
        rivals.map(|mut rival| (rival.hear::<bool>(), rival)).into_iter().partition(|r| r.0);
    lost.into_iter().for_each(|(_, loser)| loser.finish());
    assert_eq!(won.len(), 1);
    assert_served(&scene.attach());
}

#[test]
fn a_secondary_works_where_the_primarys_addresses_are_taken() {
    fn address(client: &Client) -> usize {
        std::ptr::from_ref(client.engine().unwrap().segment().tables).addr()
    }
    let scene = Scene::new();
    let _primary = scene.primary();
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let dir = scene.location.dir().to_str().unwrap();
    let (start, _) = maps.lines().find(|line| line.contains(dir)).unwrap().split_once('-').unwrap();
    let mut child = scene.spawn(|| {
        let (taken, len) = (hear::<NonZeroUsize>(), NonZeroUsize::new(1 << 24).unwrap());
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_FIXED_NOREPLACE;
        // SAFETY: the flags keep it from replacing any mapping.
        let squatter = unsafe { mmap_anonymous(Some(taken), len, ProtFlags::PROT_NONE, flags) };
        assert!(matches!(squatter, Ok(_) | Err(Errno::EEXIST)));
        let client = attach();
        assert!(squatter.is_err() || address(&client) != taken.get());
        assert_served(&client);
    });
    child.tell(usize::from_str_radix(start, 16).unwrap());
    child.finish();
}

#[test]
#[ignore = "needs `cargo build --release -p shmtimer-cli`"]
fn a_release_build_and_this_one_share_a_segment() {
    let test = std::env::current_exe().unwrap();
    let release = test.ancestors().nth(3).unwrap().join("release/shmtimer");
    let scene = Scene::new();
    let shmtimer = |args: &str| {
        let mut command = Command::new(&release);
        scene.direct(&mut command).args(args.split(' ')).stdout(Stdio::piped());
        command
    };
    let cross = |client: &Client| {
        assert!(shmtimer("arm --after 1ms --arg 7").output().unwrap().status.success());
        assert_eq!(receive(&client.subscribe(CallbackId::DEFAULT).unwrap()).arg(), 7);
        assert_served(client);
    };
    let mut theirs = Killed(shmtimer("primary --no-huge --max-timers 8192").spawn().unwrap());
    let mut lines = BufReader::new(theirs.0.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("ready")));
    let client = scene.attach();
    cross(&client);

    drop(theirs);
    let _ours = scene.primary();
    cross(&client);
    assert!(shmtimer("check").output().unwrap().status.success());
}

struct Killed(std::process::Child);

impl Drop for Killed {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

#[test]
fn a_core_list_that_overlaps_anothers_is_refused_with_the_lcore_and_its_holder() {
    let (scene, client) = Scene::without_primary();
    let holder = scene.spawn(|| {
        let _client = lcores(&[3, 4]).attach(&location()).unwrap();
        linger();
    });
    let (holder, before) = (holder.ready(), Census::of(&client));
    let refusal = lcores(&[2, 4, 5]).attach(&scene.location);
    assert_refused(refusal, &["lcore 4", &format!("process {}", holder.pid())]);
    assert_eq!(Census::of(&client), before);
    holder.release();
    assert_eq!(lcores(&[2, 4, 5]).attach(&scene.location).unwrap().lcores().len(), 3);
}

#[test]
fn a_cpu_that_the_host_lacks_is_refused_with_the_way_to_map_it() {
    let scene = Scene::new();
    let absent = || "1@1023".parse::<CoreMap>().unwrap();
    assert_refused(options().service_lcores(absent()).start(&scene.location), &["1023", "@"]);
    assert!(!scene.location.dir().exists());
    let _primary = scene.primary();
    assert_refused(AttachOptions::new().lcores(absent()).attach(&scene.location), &["1023", "@"]);
}

#[test]
fn a_prefix_that_is_a_path_or_too_long_for_a_socket_is_refused() {
    for prefix in ["a/b", "../up", "", &"p".repeat(65)] {
        assert_refused(Location::in_dir("/dev/shm", prefix), &["cannot be a file prefix"]);
    }
    let deep = Path::new("/dev/shm").join("d".repeat(40));
    assert_refused(Location::in_dir(deep, &"p".repeat(64)), &["shorten"]);
}

#[test]
fn a_directory_that_is_a_link_a_file_or_open_to_all_is_refused() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let scene = Scene::new();
    let (dir, elsewhere) = (scene.location.dir(), scene.location.runtime_dir().join("elsewhere"));
    let refused =
        |why| assert_refused(options().start(&scene.location), &["cannot be trusted", why]);
    fs::create_dir(&elsewhere).unwrap();
    symlink(&elsewhere, dir).unwrap();
    refused("not a directory");
    fs::remove_file(dir).unwrap();
    File::create(dir).unwrap();
    refused("not a directory");
    fs::remove_file(dir).unwrap();
    fs::rename(&elsewhere, dir).unwrap();
    fs::set_permissions(dir, fs::Permissions::from_mode(0o777)).unwrap();
    refused("every user may write");
    assert_eq!(fs::read_dir(dir).unwrap().count(), 0);
}
