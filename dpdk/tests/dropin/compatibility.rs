//! Programs written for DPDK cannot tell the difference.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::{LIBRARY, Library, Process, Site, compile, output, program, traced_output};

/// `dpdk-test` starts children that would probe the host's devices, so it is shown none. After a
/// failure it may wait at its prompt.
fn autotest(name: &str, cores: &str, processes: usize) {
    const HIDE_DEVICES: &str = r#"mount -t tmpfs none /sys/bus/pci/devices && exec "$@""#;
    let site = Site::new();
    let mut command = site.command("timeout", Library::DropIn);
    command.args([
        "-s",
        "KILL",
        "90",
        "unshare",
        "-m",
        "sh",
        "-c",
        HIDE_DEVICES,
        "sh",
        "dpdk-test",
    ]);
    command.args(site.flags(cores)).env("DPDK_TEST", name).stdin(Stdio::null());
    let (printed, on_drop_in) = traced_output(&mut command, Library::DropIn);
    assert!(printed.contains("Test OK"), "{printed}");
    assert_eq!(on_drop_in, processes);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn timer_autotest_passes() {
    autotest("timer_autotest", "--lcores=0@0,1@1,2@0,3@1", 1);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn timer_racecond_autotest_passes() {
    autotest("timer_racecond_autotest", "-l 0-1", 1);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn timer_perf_autotest_passes() {
    autotest("timer_perf_autotest", "-l 0", 1);
}

#[test]
#[ignore = "needs DPDK, root and huge pages"]
fn timer_secondary_autotest_passes() {
    autotest("timer_secondary_autotest", "--lcores=0@0,1@1,2@0 --main-lcore 2", 2);
}

#[test]
#[ignore = "needs DPDK"]
fn it_exports_what_librte_timer_does_and_nothing_else() {
    let functions = |library: &Path| -> BTreeSet<String> {
        let symbols = output(Command::new("nm").args(["-D", "--defined-only"]).arg(library));
        let names = symbols.lines().filter_map(|line| line.split_once(" T ")?.1.split('@').next());
        names.map(str::to_owned).collect()
    };
    let dir = output(Command::new("pkg-config").args(["--variable=libdir", "libdpdk"]));
    let theirs = functions(&Path::new(dir.trim()).join("librte_timer.so"));
    assert_eq!(theirs.len(), 18);
    assert_eq!(functions(&LIBRARY), theirs);
}

/// The example has a timer that repeats on lcore 0 each second, and one that hops between lcores
/// three times as fast. How the two interleave depends on timing, so each is followed alone.
#[test]
#[ignore = "needs DPDK, with its examples"]
fn the_timer_example_behaves_as_on_dpdk_preloaded_or_linked_first() {
    let source = Path::new("/usr/share/dpdk/examples/timer/main.c");
    let plain = compile("example", source, &[]);
    let linked = compile("example-linked", source, &[LIBRARY.to_str().unwrap()]);
    let run = |binary: &Path, library| {
        let site = Site::new();
        let mut command = site.command("stdbuf", library);
        command.arg("-oL").arg(binary).args(site.flags("--no-huge -l 0-1")).stderr(Stdio::null());
        let process = Process::spawn(&mut command);
        let (mut repeats, mut hops) = (Vec::new(), Vec::new());
        while repeats.len() < 2 || hops.len() < 5 {
            match process.line().expect("the example stopped printing") {
                line if line.starts_with("timer0") => repeats.push(line),
                line if line.starts_with("timer1") => hops.push(line),
                _ => {}
            }
        }
        ([&repeats[..2], &hops[..5]].concat(), site.segment().exists())
    };
    let (expected, on_drop_in) = run(&plain, Library::Dpdk);
    assert!(!on_drop_in);
    assert_eq!(run(&plain, Library::DropIn), (expected.clone(), true));
    assert_eq!(run(&linked, Library::Dpdk), (expected, true));
}

#[test]
#[ignore = "needs DPDK"]
fn a_seeded_sequence_gives_the_same_codes_fields_and_firings() {
    let binary = compile("differential", &program("differential.c"), &[]);
    for seed in ["1", "2"] {
        let [theirs, ours] = [Library::Dpdk, Library::DropIn].map(|library| {
            let site = Site::new();
            let mut command = site.command("timeout", library);
            command.arg("60").arg(&binary).args(site.flags("--no-huge --lcores=(0-2)@0"));
            let (printed, processes) = traced_output(command.args(["--", seed]), library);
            assert_eq!(processes, 1);
            printed
        });
        for (number, (theirs, ours)) in theirs.lines().zip(ours.lines()).enumerate() {
            assert_eq!(ours, theirs, "seed {seed}, line {}", number + 1);
        }
        assert_eq!(ours.len(), theirs.len());
        assert!(ours.matches("fired:").count() > 5000 && !ours.contains("in order 0"));
    }
}
