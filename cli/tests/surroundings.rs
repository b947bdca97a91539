//! What is done to the daemon's files, output and limits while it runs.

mod common;

use std::fs::{self, File};
use std::io::{PipeReader, PipeWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{Process, Sandbox, Signal, eventually};
use nix::fcntl::{FcntlArg, fcntl};

const SMALL: &str = "primary --no-huge --max-timers 9";

/// `shmtimer` with `args`, run by a shell after `setup`.
fn after(sandbox: &Sandbox, setup: &str, args: &str) -> Process {
    Process::spawn(&mut wrapped(sandbox, &["sh"], setup, args))
}

/// As [`after`], in a mount namespace of its own.
fn after_mounting(sandbox: &Sandbox, setup: &str, args: &str) -> Process {
    Process::spawn(&mut wrapped(sandbox, &["unshare", "--mount", "sh"], setup, args))
}

fn wrapped(sandbox: &Sandbox, shell: &[&str], setup: &str, args: &str) -> Command {
    let mut command = sandbox.program(shell[0]);
    command.args(&shell[1..]).arg("-ec").arg(format!("{setup}\nexec \"$0\" {args}"));
    command.arg(env!("CARGO_BIN_EXE_shmtimer"));
    command
}

fn names_in(dir: &Path) -> Vec<PathBuf> {
    let mut names: Vec<_> = dir.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    names.sort();
    names
}

fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, mut writer) = std::io::pipe().unwrap();
    let size = fcntl(&writer, FcntlArg::F_GETPIPE_SZ).unwrap();
    writer.write_all(&vec![b'\n'; size as usize]).unwrap();
    (reader, writer)
}

/// A worker that owns a timer.
fn busy_worker(sandbox: &Sandbox) -> Process {
    let mut worker = sandbox.spawn("worker --wait 20s");
    worker.write("{\"op\":\"arm\",\"id\":1,\"after\":\"1h\"}\n");
    worker.line();
    assert_eq!(worker.json()["ok"], true);
    worker
}

#[test]
fn a_primary_that_has_lost_its_directory_says_so_and_spares_its_successor() {
    let losses: [fn(&Path); 3] = [
        |dir| fs::remove_dir_all(dir).unwrap(),
        |dir| fs::rename(dir, dir.with_file_name("aside")).unwrap(),
        |dir| {
            let runtime_dir = dir.parent().unwrap();
            fs::rename(runtime_dir, runtime_dir.with_file_name("aside")).unwrap();
            fs::create_dir(runtime_dir).unwrap();
        },
    ];
    for lose in losses {
        let sandbox = Sandbox::new();
        let runtime_dir = sandbox.dir().join("run");
        fs::create_dir(&runtime_dir).unwrap();
        let flags = format!("--max-timers 9 --runtime-dir {}", runtime_dir.display());
        let (mut old, dir) = (sandbox.primary_with(&flags), runtime_dir.join("shmtimer-test"));
        lose(&dir);
        let new = sandbox.primary_with(&flags);
        let mut watcher = sandbox.spawn(&format!("watch --runtime-dir {}", runtime_dir.display()));
        let arm =
            || sandbox.run(&format!("arm --after 0s --runtime-dir {}", runtime_dir.display()));
        arm().ok();
        watcher.line();
        let files = names_in(&dir);
        assert!(old.logged("is gone").contains("shmtimer-test"));
        old.stop(Signal::SIGTERM).ok();
        assert_eq!(names_in(&dir), files);
        arm().ok();
        watcher.line();
        drop((watcher, new));
    }
}

#[test]
fn a_primary_leaves_an_empty_directory_that_has_taken_the_place_of_its_own() {
    let sandbox = Sandbox::new();
    let (primary, location) = (sandbox.primary(), sandbox.location());
    fs::remove_dir_all(location.dir()).unwrap();
    fs::create_dir(location.dir()).unwrap();
    primary.stop(Signal::SIGTERM).ok();
    assert!(location.dir().exists());
}

#[test]
fn a_primary_says_that_its_segment_was_replaced_and_leaves_the_replacement() {
    let sandbox = Sandbox::new();
    let (mut primary, location) = (sandbox.primary(), sandbox.location());
    let files = ["segment", "messages"].map(|name| location.dir().join(name));
    for file in &files {
        fs::remove_file(file).unwrap();
        fs::write(file, "another's").unwrap();
    }
    assert!(primary.logged("is gone").contains("segment"));
    primary.stop(Signal::SIGTERM).ok();
    assert!(files.iter().all(|file| fs::read(file).unwrap() == b"another's"));
}

#[test]
#[ignore = "needs huge pages"]
fn huge_pages_that_nothing_names_any_more_are_given_back() {
    let sandbox = Sandbox::new();
    let mut primary = sandbox.spawn("primary --max-timers 9");
    primary.line();
    let pages = sandbox.location().dir().join("segment").read_link().unwrap();
    sandbox.run("arm --after 1h").ok();
    fs::remove_dir_all(sandbox.location().dir()).unwrap();
    primary.stop(Signal::SIGTERM).ok();
    assert!(fs::remove_file(pages).is_err());
}

#[test]
#[ignore = "needs huge pages"]
fn remove_frees_the_huge_pages_of_a_renamed_directory_but_not_of_a_copied_one() {
    let sandbox = Sandbox::new();
    let mut primary = sandbox.spawn("primary --max-timers 9");
    primary.line();
    let dir = sandbox.location().dir().to_owned();
    let pages = dir.join("segment").read_link().unwrap();
    let elsewhere = Sandbox::new();
    assert!(
        Command::new("cp").arg("-a").arg(&dir).arg(elsewhere.dir()).status().unwrap().success()
    );
    elsewhere.run("remove --force").fails(1, &["running primary"]);
    elsewhere.run("primary").fails(1, &["already running"]);
    primary.stop(Signal::SIGKILL);
    assert!(pages.exists());

    fs::rename(&dir, dir.with_file_name("shmtimer-renamed")).unwrap();
    sandbox.run("remove --file-prefix renamed").ok();
    assert!(fs::remove_file(pages).is_err());
}

#[test]
fn full_pipes_hold_up_no_start_no_reclaiming_and_no_stop() {
    let sandbox = Sandbox::new();
    let (_unread, pipe) = full_pipe();
    let mut command = sandbox.command(&format!("{SMALL} --metrics-listen 127.0.0.1:0"));
    let primary = Process::spawn(command.stdout(pipe.try_clone().unwrap()).stderr(pipe));
    for _ in 0..3 {
        busy_worker(&sandbox).stop(Signal::SIGKILL);
        eventually("its timer is reclaimed", || sandbox.allocated() == 0);
    }
    primary.stop(Signal::SIGTERM).ok();
    assert!(sandbox.is_empty());
}

#[test]
fn a_primary_that_cannot_start_exits_even_with_a_full_stderr() {
    let sandbox = Sandbox::new();
    let (_first, (_unread, pipe)) = (sandbox.primary(), full_pipe());
    Process::spawn(sandbox.command("primary").stderr(pipe)).finish().fails(1, &[]);
}

#[test]
fn a_worker_that_is_the_primary_works_with_a_full_stderr() {
    let sandbox = Sandbox::new();
    let (_unread, pipe) = full_pipe();
    let mut worker = Process::spawn(sandbox.command("worker --proc-type auto").stderr(pipe));
    worker.write("{\"op\":\"arm\",\"id\":1,\"after\":\"1ms\"}\n");
    assert!(worker.finish().ok().contains("fired"));
}

#[test]
fn a_restart_may_change_the_flags_if_nothing_is_stored() {
    let sandbox = Sandbox::new();
    let primary = sandbox.primary();
    let worker = busy_worker(&sandbox);
    primary.stop(Signal::SIGKILL);
    sandbox.run(SMALL).fails(1, &["--max-timers 9"]);
    worker.stop(Signal::SIGKILL);
    let gid = nix::unistd::getegid();
    for flags in [SMALL, &format!("{SMALL} --group {gid}")] {
        let mut primary = sandbox.spawn(flags);
        assert!(primary.line().starts_with("ready: created"));
        assert_eq!(sandbox.client().capacity(), 9);
        primary.stop(Signal::SIGKILL);
    }
}

#[test]
fn a_limit_on_file_size_gives_a_message_and_leaves_no_file() {
    let sandbox = Sandbox::new();
    for args in ["primary", SMALL, "worker --proc-type auto", "demo"] {
        after(&sandbox, "ulimit -f 1000", args).finish().fails(1, &["ulimit -f"]);
        assert!(sandbox.is_empty());
    }
}

#[test]
fn a_log_file_at_the_limit_on_file_size_does_not_kill_the_primary() {
    let (sandbox, logs) = (Sandbox::new(), Sandbox::new());
    let log = logs.dir().join("log");
    File::create(&log).unwrap().set_len(1 << 30).unwrap();
    let setup = format!("ulimit -f 100000; exec >>{} 2>&1", log.display());
    let primary = after(&sandbox, &setup, SMALL);
    busy_worker(&sandbox).stop(Signal::SIGKILL);
    eventually("its timer is reclaimed", || sandbox.allocated() == 0);
    primary.stop(Signal::SIGTERM).ok();
}

#[test]
fn closed_standard_descriptors_harm_nothing() {
    for closing in ["exec <&-", "exec >&-", "exec 2>&-", "exec <&- >&- 2>&-"] {
        let sandbox = Sandbox::new();
        let primary = after(&sandbox, closing, SMALL);
        let arm = "arm --wait 20s --after 0s --log-level debug";
        for args in [arm, "watch --count 1", "worker", "status"] {
            after(&sandbox, closing, args).finish().ok();
        }
        assert_eq!(sandbox.run("check").ok(), "ok");
        primary.stop(Signal::SIGTERM).ok();
        assert!(sandbox.is_empty());
    }
}

/// Leaves one hugetlbfs mount, with `options`.
fn only_mount(dir: &Sandbox, options: &str) -> String {
    format!("umount -a -t hugetlbfs; mount -t hugetlbfs -o {options} none {}", dir.dir().display())
}

#[test]
#[ignore = "needs root and huge pages"]
fn the_reserve_of_a_hugetlbfs_mount_is_used() {
    let (sandbox, huge) = (Sandbox::new(), Sandbox::new());
    // Taking the pool's other pages would starve other tests, so it only shows none to spare.
    let setup = only_mount(&huge, "pagesize=2M,min_size=20M")
        + "; cd /sys/kernel/mm/hugepages/hugepages-2048kB; mount -B resv_hugepages free_hugepages";
    let doctor = after_mounting(&sandbox, &setup, "doctor --max-timers 9").finish();
    assert!(doctor.stdout.contains("has 20 MiB free"), "{doctor:?}");
    let mut primary = after_mounting(&sandbox, &setup, "primary --max-timers 9");
    assert!(primary.line().contains("2048 KiB huge pages"));
    primary.stop(Signal::SIGTERM).ok();
}

#[test]
#[ignore = "needs root, and a CPU with pages of 1 GiB"]
fn a_page_far_larger_than_the_segment_is_not_taken_unasked() {
    let (sandbox, huge) = (Sandbox::new(), Sandbox::new());
    let free = sandbox.dir().join("free");
    fs::write(&free, "4\n").unwrap();
    let pool = "/sys/kernel/mm/hugepages/hugepages-1048576kB";
    let setup = only_mount(&huge, "pagesize=1G")
        + &format!("; mount -B {} {pool}/free_hugepages", free.display());
    let mut primary = after_mounting(&sandbox, &setup, "primary");
    assert!(primary.line().contains("ordinary pages"));
    assert!(primary.logged("not huge pages").contains("--huge-dir"));
    primary.stop(Signal::SIGTERM).ok();
    let doctor = after_mounting(&sandbox, &setup, "doctor").finish();
    assert!(doctor.stdout.contains("pagesize=2M"), "{doctor:?}");
}
