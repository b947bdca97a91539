//! Large machines, shared machines, and what else surrounds a DPDK run.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use crate::support::{Puppet, Site, eventually};

const EINVAL: i64 = -libc::EINVAL as i64;
const SMALL: (&str, &str) = ("SHMTIMER_MAX_TIMERS", "1000");
const IN_MEMORY: &str = "--in-memory -l 0";

/// How many segments have a directory.
fn segments(site: &Site) -> usize {
    let names = fs::read_dir(site.path("")).unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().starts_with("shmtimer-")).count()
}

/// Each run has its own timer data 1, with one timer in it.
fn begin(puppet: Puppet) -> Puppet {
    let mut puppet = puppet.initialised();
    puppet.expect(&[("alloc", 1), ("reset 1 0 0 0", 0), ("count_pending 1", 1)]);
    puppet
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn high_lcore_ids_have_lists_of_their_own_in_every_process() {
    let site = Site::new();
    let (mut primary, mut secondary) = (site.primary(), site.secondary());
    primary.expect(&[("alloc", 1), ("reset 1 0 0 0", 0), ("poll_both 1 255 0", 1)]);
    let lcores = [1023, 127, 128, 255, 0, 126];
    for (timer, lcore) in lcores.iter().enumerate() {
        secondary.expect(&[(&format!("reset 1 {timer} 0 {lcore}"), 0)]);
    }
    for (timer, lcore) in lcores.into_iter().enumerate().rev() {
        primary.expect(&[(&format!("owner {timer}"), lcore), (&format!("poll 1 {lcore}"), 1)]);
        primary.expect(&[(&format!("pending {timer}"), 0)]);
    }
    primary.expect(&[("reset 1 0 0 512", 0), ("reset 1 1 0 0", 0), ("stop_all 1 640", 0)]);
    secondary.expect(&[("stop_all 1 512", 0), ("pending 0", 0), ("pending 1", 1)]);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn any_128_lcores_can_have_timers_and_the_next_is_told_why_not() {
    let site = Site::new();
    let mut primary = site.primary();
    primary.expect(&[("alloc", 1), ("poll 1 1", 0)]);
    for timer in 0..128 {
        primary.expect(&[(&format!("reset 1 {timer} 0 {}", timer * 8), 0)]);
    }
    primary.expect(&[("reset 1 0 0 1", EINVAL), ("owner 0", 0), ("poll 1 1", 0)]);
    assert!(primary.log().contains("128 lcores"), "{}", primary.log());
    for timer in 0..128 {
        primary.expect(&[(&format!("poll 1 {}", timer * 8), 1)]);
    }
}

#[test]
#[ignore = "needs DPDK, and two CPUs"]
fn the_reaper_keeps_off_the_polling_core() {
    let site = Site::new();
    let primary = site.launch("primary", &mut site.puppet("--no-huge -l 0")).initialised();
    let threads = fs::read_dir(format!("/proc/{}/task", primary.pid())).unwrap();
    let mut states = threads.flat_map(|task| fs::read_to_string(task?.path().join("status")));
    let reaper = states.find(|state| state.contains("shmtimer-reaper")).expect("it has its name");
    let cpus = reaper.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap();
    assert!(!cpus.trim().starts_with('0'), "{cpus}");
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_run_needs_no_runtime_directory() {
    let site = Site::new();
    for flags in [IN_MEMORY, "--no-shconf --no-huge -l 0"] {
        let mut command = site.puppet(flags);
        let mut run = begin(site.launch("run", command.env("RUNTIME_DIRECTORY", "/proc/none")));
        run.expect(&[("poll 1 0", 1), ("finalize", 0)]);
        assert_eq!(segments(&site), 0);
    }
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn runs_in_memory_are_independent_of_each_other_and_of_a_shared_one() {
    let site = Site::new();
    let in_memory = |name| begin(site.launch(name, site.puppet(IN_MEMORY).envs([SMALL])));
    let (mut first, mut second) = (in_memory("first"), in_memory("second"));
    let mut shared = begin(site.start("primary", &[SMALL]));
    assert_eq!(segments(&site), 3);
    first.expect(&[("poll 1 0", 1), ("finalize", 0)]);
    site.secondary().expect(&[("poll 1 0", 1)]);
    second.expect(&[("poll 1 0", 1)]);
    second.kill();

    let (first, second) = (in_memory("first"), in_memory("second"));
    assert_eq!(segments(&site), 3, "what a killed run has left is replaced");
    shared.expect(&[("finalize", 0)]);
    [first, second].into_iter().for_each(Puppet::exit);
    assert_eq!(segments(&site), 0);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_run_keeps_its_segment_while_none_of_its_processes_is_attached() {
    let site = Site::new();
    let primary = site.start("primary", &[]);
    begin(site.start("secondary", &[SMALL])).exit();
    let _namesake = begin(site.launch("namesake", site.puppet(IN_MEMORY).envs([SMALL])));
    primary.initialised().expect(&[("poll 1 0", 1)]);
}

#[test]
#[ignore = "needs DPDK and root"]
fn two_users_may_have_the_same_prefix() {
    let site = Site::new();
    fs::set_permissions(site.path(""), Permissions::from_mode(0o1777)).unwrap();
    let runs = [61_001, 0, 61_002].map(|user| {
        let home = site.path(&format!("user-{user}"));
        fs::create_dir(&home).unwrap();
        std::os::unix::fs::chown(&home, Some(user), None).unwrap();
        let mut command = site.puppet("--no-huge -l 0");
        command.uid(user).gid(user).env("RUNTIME_DIRECTORY", home).envs([SMALL]);
        begin(site.launch(&user.to_string(), &mut command))
    });
    assert_eq!(segments(&site), 3);
    for mut run in runs {
        run.expect(&[("poll 1 0", 1)]);
        run.exit();
    }
    assert_eq!(segments(&site), 0);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_run_that_has_lost_its_directory_removes_its_own_pages_and_nothing_else() {
    let site = Site::new();
    for end in [|mut run: Puppet| run.expect(&[("finalize", 0)]), Puppet::exit] {
        let old = begin(site.start("primary", &[SMALL, ("SHMTIMER_HUGE_PAGES", "always")]));
        let pages = site.segment().read_link().unwrap();
        fs::remove_dir_all(site.segment().parent().unwrap()).unwrap();
        let new = begin(site.launch("new", site.puppet(IN_MEMORY).envs([SMALL])));
        end(old);
        assert!(site.segment().exists() && !pages.exists());
        new.exit();
    }
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_log_that_blocks_holds_up_no_reclaiming_no_refusal_and_no_end() {
    let site = Site::new();
    let mut primary = site.start("primary", &[SMALL]).initialised();
    primary.expect(&[("block_log", 0)]);
    for _ in 0..2 {
        let mut secondary = site.secondary();
        secondary.expect(&[("reset 0 0 60000 0", 0)]);
        secondary.kill();
        eventually("its timer is reclaimed", || primary.ask("count_pending 0") == 0);
    }
    primary.expect(&[("reset 0 0 0 1024", EINVAL), ("finalize", 0)]);
    primary.exit();
}
