//! The segment's life and its limits. The commands are those of `programs/puppet.c`.

use shmtimer::Location;
use shmtimer_primary::{HugePages, PrimaryOptions};

use crate::releases::{self, RELEASES, Release};
use crate::support::{Site, eventually};

const EINVAL: i64 = -libc::EINVAL as i64;
const ENOMEM: i64 = -libc::ENOMEM as i64;

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_fresh_run_inherits_nothing_whichever_process_initialises_first() {
    let site = Site::new();
    let mut first = site.primary();
    first.expect(&[("alloc", 1), ("reset 1 0 0 0", 0), ("reset 0 1 0 0", 0)]);
    first.kill();
    assert!(site.segment().exists());

    let mut second = site.primary();
    second.expect(&[("count_pending 0", 0), ("poll 1 0", EINVAL), ("alloc", 1)]);
    let mut secondary = site.secondary();
    secondary.expect(&[("reset 1 0 0 0", 0)]);
    secondary.kill();
    second.kill();

    let _third = site.start("primary", &[]);
    site.secondary().expect(&[("alloc", 1), ("count_pending 1", 0)]);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_secondary_may_be_first_and_the_last_finalize_frees() {
    let site = Site::new();
    let primary = site.start("primary", &[]);
    let mut secondary = site.secondary();
    secondary.expect(&[("alloc", 1), ("reset 1 0 0 1", 0)]);
    let mut primary = primary.initialised();
    secondary.expect(&[("finalize", 0), ("poll 1 1", EINVAL)]);
    primary.expect(&[("poll 1 1", 1), ("finalize", 0)]);
    assert!(!site.segment().parent().unwrap().exists());
    primary.expect(&[("init", 0), ("alloc", 1)]);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn a_run_that_ends_without_finalizing_leaves_no_segment() {
    let site = Site::new();
    let mut primary = site.start("primary", &[("SHMTIMER_HUGE_PAGES", "always")]).initialised();
    primary.expect(&[("reset 0 0 60000 0", 0)]);
    let pages = site.segment().read_link().unwrap();
    assert!(site.huge_files().contains(&pages));
    site.secondary().exit();
    primary.exit();
    assert!(!pages.exists() && !site.segment().parent().unwrap().exists());

    let primary = site.start("primary", &[]);
    site.secondary().exit();
    assert!(site.segment().exists(), "the primary may yet initialise");
    let secondary = site.secondary();
    primary.exit();
    secondary.exit();
    assert!(!site.segment().exists());
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn the_default_capacity_is_two_to_the_twentieth() {
    Site::new().primary().expect(&[("fill 2000000 60000", 1 << 20)]);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn past_capacity_reset_fails_with_a_reason_and_reset_sync_says_why_it_waits() {
    let site = Site::new();
    let mut primary = site.start("primary", &[("SHMTIMER_MAX_TIMERS", "100")]).initialised();
    primary.expect(&[("reset 0 0 60000 0", 0), ("fill 200 60000", 99), ("reset 0 1 0 0", -1)]);
    primary.expect(&[("state 1", 0), ("reset 0 0 60000 2", 0), ("count_pending 0", 100)]);
    assert!(primary.log().contains("all 100 are in use"), "{}", primary.log());

    let mut secondary = site.secondary();
    secondary.tell("reset_sync 1");
    eventually("it says why", || secondary.log().contains("SHMTIMER_MAX_TIMERS"));
    primary.expect(&[("stop 0", 0)]);
    assert_eq!(secondary.reply(), 0);
    primary.expect(&[("pending 1", 1)]);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn timers_that_fired_or_stopped_or_lost_their_data_take_no_room() {
    let site = Site::new();
    let mut primary = site.start("primary", &[("SHMTIMER_MAX_TIMERS", "10")]).initialised();
    for _ in 0..3 {
        primary.expect(&[("fill 20 0", 10), ("poll 0", 10), ("reset 0 0 0 0", 0), ("stop 0", 0)]);
        primary.expect(&[("arm_on_page 0 0", 0), ("poll 0", 1), ("poll 0", 0)]);
        primary.expect(&[
            ("alloc", 1),
            ("reset 0 1 0 0", 0),
            ("reset 1 1 0 0", 0),
            ("dealloc 1", 0),
        ]);
    }
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn bad_settings_and_arguments_are_refused_with_a_reason() {
    let site = Site::new();
    for setting in [("SHMTIMER_MAX_TIMERS", "0"), ("SHMTIMER_HUGE_PAGES", "some")] {
        let mut primary = site.start("primary", &[setting]);
        primary.expect(&[("init", ENOMEM)]);
        assert!(primary.log().contains(&format!("{} must be", setting.0)), "{}", primary.log());
    }
    let mut primary = site.primary();
    primary.expect(&[("reset 0 0 0 1024", EINVAL), ("poll 0", 0), ("dealloc 0", EINVAL)]);
    assert!(primary.log().contains("must be below 1024"), "{}", primary.log());
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn the_segment_of_a_stopped_daemon_is_not_replaced() {
    let site = Site::new();
    let location = Location::in_dir(site.path(""), &site.prefix).unwrap();
    let daemon = PrimaryOptions::new().huge_pages(HugePages::Never).start(&location).unwrap();
    let _client = daemon.attach().unwrap();
    drop(daemon);
    let mut primary = site.start("primary", &[]);
    primary.expect(&[("init", ENOMEM)]);
    assert!(primary.log().contains("another --file-prefix") && site.segment().exists());
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn status_shows_the_programs_timers() {
    let site = Site::new();
    let mut primary = site.primary();
    primary.expect(&[("fill 37 60000", 37)]);
    let status: serde_json::Value = site.shmtimer(&["status", "--json"]).parse().unwrap();
    assert_eq!(status["timers"]["pending"], 37, "{status}");
    assert_eq!(status["timers"]["allocated"], 37, "{status}");
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn an_older_segment_is_replaced_only_if_a_run_that_has_ended_made_it() {
    RELEASES.into_iter().for_each(meet_the_segment_of);
}

fn meet_the_segment_of(release: Release) {
    let (site, mut image) = (Site::new(), release.image());
    let segment = releases::plant(site.segment().parent().unwrap(), &image);
    let mut primary = site.start("primary", &[]);
    assert!(primary.ask("init") < 0);
    assert!(primary.log().contains("another timer service"));
    assert!(std::fs::read(&segment).unwrap() == image);

    // The kind of slot 0 tells them apart, and the slot "ticks" is of the drop-in's kind.
    let plain = release.id("ticks") as u32 & !63;
    image[release.slots..][..4].copy_from_slice(&plain.to_ne_bytes());
    std::fs::write(&segment, &image).unwrap();
    let old_process = releases::join(&segment, 0).unwrap();
    primary.expect(&[("init", 0), ("alloc", 1), ("finalize", 0)]);
    assert!(std::fs::read(&segment).unwrap() == image);
    drop(old_process);
    primary.expect(&[("init", 0), ("alloc", 1)]);
    assert!(!std::fs::read(&segment).unwrap().starts_with(&image[..16]));
}
