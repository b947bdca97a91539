//! What the commands make of a segment that an earlier release made.

mod common;
#[path = "../../tests/releases/mod.rs"]
mod releases;

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::ExitStatusExt;

use common::{PATIENCE, Process, Sandbox, Signal};
use releases::{HOLDER_ENTRY, RELEASES, VERSION_1, VERSION_2, join, plant};

const ADVICE: &str = "start this release's primary";

#[test]
fn other_commands_say_to_start_the_new_primary_and_only_force_removes_it() {
    for release in RELEASES {
        let (sandbox, image) = (Sandbox::new(), release.image());
        let segment = plant(sandbox.location().dir(), &image);
        let cancel = format!("cancel {}", shmtimer::TimerId::from_bits(release.id("pending")));
        let others =
            ["status", "top", "check", "check --repair", "arm --after 1s", "watch", "worker"];
        for command in others.into_iter().chain([&cancel, "remove"]) {
            sandbox.run(command).fails(1, &[&release.format(), ADVICE]);
        }
        let report = sandbox.run("doctor").stdout;
        assert!(
            report.contains(&release.format()) && report.contains("shmtimer primary"),
            "{report}"
        );
        assert!(fs::read(segment).unwrap() == image);
        sandbox.run("remove --force").ok();
        assert!(sandbox.is_empty());
    }
}

#[test]
fn a_waiting_primary_names_the_old_processes_and_a_signal_ends_it() {
    for release in RELEASES {
        let (sandbox, mut image) = (Sandbox::new(), release.image());
        image[release.holder_name() + 1] = 0x1b;
        let segment = plant(sandbox.location().dir(), &image);
        let _holder = join(&segment, HOLDER_ENTRY).unwrap();
        let named = format!(r#"{} ("\u{{1b}}older")"#, release.id("holder"));
        for signal in [Signal::SIGTERM, Signal::SIGINT] {
            let mut primary = sandbox.spawn("primary");
            primary.logged(&named);
            assert_eq!(primary.stop(signal).ok(), "");

            let mut worker = sandbox.spawn("worker --proc-type auto");
            worker.logged(&named);
            let outcome = worker.stop(signal);
            assert_eq!(outcome.status.signal(), Some(signal as i32));
            assert!(outcome.stderr.contains("without migrating"), "{outcome:?}");
        }
        assert!(fs::read(segment).unwrap() == image);
    }
}

#[test]
fn systemd_hears_of_the_wait_and_the_log_of_the_migration_and_its_losses() {
    let (sandbox, mut image) = (Sandbox::new(), VERSION_1.image());
    // No record has a phase of seven.
    image[VERSION_1.records + 32 * (VERSION_1.id("late") as u32 as usize)] |= 7;
    let holder = join(&plant(sandbox.location().dir(), &image), HOLDER_ENTRY).unwrap();
    let path = sandbox.dir().join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut packet = [0; 1024];
        let len = manager.recv(&mut packet).unwrap();
        String::from_utf8_lossy(&packet[..len]).trim().to_owned()
    };
    let mut primary = Process::spawn(sandbox.command("primary").env("NOTIFY_SOCKET", &path));
    let status = hear();
    assert!(status.starts_with("STATUS=waiting") && status.contains("holder"), "{status}");
    drop(holder);
    assert_eq!([hear(), hear()], ["STATUS=", "READY=1"]);
    primary.logged("migrated");
    primary.logged("dropped 1 ");
    assert!(primary.line().starts_with("ready: adopted"));
    sandbox.run("check").ok();
}

#[test]
fn a_segment_that_is_deleted_during_the_wait_is_not_brought_back() {
    let sandbox = Sandbox::new();
    let segment = plant(sandbox.location().dir(), &VERSION_2.image());
    let _holder = join(&segment, HOLDER_ENTRY).unwrap();
    let mut primary = sandbox.spawn("primary");
    primary.logged("waiting");
    fs::remove_file(segment).unwrap();
    primary.finish().fails(1, &["deleted or replaced"]);
    assert!(sandbox.is_empty());
}
