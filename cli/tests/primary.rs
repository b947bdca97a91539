//! The daemon.

mod common;

use shmtimer_linux::Paths;

use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use common::{PATIENCE, Process, Sandbox, Signal};
use nix::unistd::{Group, getegid};

#[test]
fn a_signal_stops_it_cleanly_and_an_unused_segment_goes() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let sandbox = Sandbox::new();
        let primary = sandbox.primary();
        assert!(sandbox.client().has_primary().unwrap());
        primary.stop(signal).ok();
        assert!(sandbox.is_empty());
    }
}

#[test]
fn a_successor_delivers_what_was_armed_before_and_between() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let sandbox = Sandbox::new();
        let primary = sandbox.primary();
        sandbox.run("arm --after 50ms --arg 1").ok();
        primary.stop(signal);
        let between = sandbox.run("arm --after 50ms --arg 2");
        assert!(between.stderr.contains("no primary is running"), "{between:?}");

        sandbox.run("primary --max-timers 7").fails(1, &["1000 timers", "--max-timers 7"]);
        let mut successor = sandbox.spawn("primary");
        assert!(successor.line().starts_with("ready: adopted"));
        let fired = sandbox.run("watch --count 2 --json").json_lines();
        assert_eq!([&fired[0]["arg"], &fired[1]["arg"]], [1, 2]);
    }
}

#[test]
fn a_second_primary_is_refused_and_the_first_goes_on() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    sandbox.run("primary").fails(1, &["already running"]);
    assert!(sandbox.client().has_primary().unwrap());
}

#[test]
fn dpdks_flags_choose_the_service_lcores() {
    let cpu = nix::sched::sched_getcpu().unwrap();
    let cases = [
        (String::new(), "127"),
        (format!("-S 9@{cpu} --busy-poll"), "9"),
        (format!("--lcores (3-4)@{cpu} -n 4 --proc-type PRIMARY --wake-margin 1ms"), "3-4"),
        (format!("-l (100-102)@{cpu} -S 101"), "101"),
    ];
    for (flags, lcores) in cases {
        let sandbox = Sandbox::new();
        let mut primary = sandbox.spawn(&format!("primary --no-huge --max-timers 9 {flags}"));
        assert!(primary.line().ends_with(&format!("lcore {lcores}")), "{flags}");
        sandbox.run("arm --after 1ms").ok();
        assert_eq!(sandbox.run("watch --count 1").ok().lines().count(), 1);
    }
}

#[test]
fn a_group_is_admitted_by_name_or_number() {
    let gid = getegid();
    let name = Group::from_gid(gid).unwrap().map(|group| group.name);
    for group in name.into_iter().chain([gid.to_string()]) {
        let sandbox = Sandbox::new();
        let _primary = sandbox.primary_with(&format!("--max-timers 9 --group {group}"));
        let segment = sandbox.location().segment_path().metadata().unwrap();
        assert_eq!((segment.gid(), segment.mode() & 0o777), (gid.as_raw(), 0o660));
    }
}

#[test]
fn systemd_hears_when_it_is_ready_and_when_it_stops() {
    let sandbox = Sandbox::new();
    let path = sandbox.dir().join("notify").display().to_string();
    let addresses = [
        (path.clone(), SocketAddr::from_pathname(&path)),
        (format!("@{path}"), SocketAddr::from_abstract_name(&path)),
    ];
    for (variable, address) in addresses {
        let systemd = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        systemd.set_read_timeout(Some(PATIENCE)).unwrap();
        let hear = || {
            let mut packet = [0; 64];
            let len = systemd.recv(&mut packet).unwrap();
            String::from_utf8_lossy(&packet[..len]).trim().to_owned()
        };
        let mut command = sandbox.command("primary --no-huge --max-timers 9");
        let primary = Process::spawn(command.env("NOTIFY_SOCKET", variable));
        assert_eq!(hear(), "READY=1");
        assert!(sandbox.client().has_primary().unwrap());
        primary.stop(Signal::SIGTERM).ok();
        assert_eq!(hear(), "STOPPING=1");
    }
}

#[test]
fn a_notify_socket_that_is_full_does_not_hold_up_the_stop() {
    let sandbox = Sandbox::new();
    let path = sandbox.dir().join("notify");
    let _unread = UnixDatagram::bind(&path).unwrap();
    while let Ok(filler) = UnixDatagram::unbound()
        && filler.set_nonblocking(true).and_then(|()| filler.send_to(b"", &path)).is_ok()
    {}
    let mut command = sandbox.command("primary --no-huge --max-timers 9");
    let mut primary = Process::spawn(command.env("NOTIFY_SOCKET", &path));
    primary.line();
    primary.stop(Signal::SIGTERM).ok();
}

#[test]
fn the_log_level_comes_from_the_flag_or_else_the_environment() {
    let cases = [("", "", true), ("", "WARN", false), ("--log-level info", "off", true)];
    for (flag, variable, logs) in cases {
        let sandbox = Sandbox::new();
        let mut command = sandbox.command(&format!("{flag} primary --no-huge --max-timers 9"));
        let mut primary = Process::spawn(command.env("SHMTIMER_LOG", variable));
        primary.line();
        assert_eq!(primary.stop(Signal::SIGTERM).stderr.contains("stopped"), logs);
    }
}
