//! The library as C and C++ programs see it.

mod example;
mod install;
#[path = "../../../tests/releases/mod.rs"]
mod releases;
mod support;

use std::fs;
use std::process::Command;

use support::{Sandbox, VALGRIND, run, source};

fn passes(wrapper: &[&str], name: &str) {
    let sandbox = Sandbox::new();
    run(&mut sandbox.command(wrapper, sandbox.compile(&format!("tests/from_c/{name}.c"))));
}

#[test]
fn processes_attach_and_find_things_by_name() {
    passes(&[], "attaching");
}

#[test]
fn timers_are_armed_stopped_and_polled() {
    passes(&[], "timers");
}

#[test]
fn expiries_reach_subscribers_even_after_a_death() {
    passes(&[], "queues");
}

#[test]
fn timers_are_found_by_key_and_by_listing() {
    passes(&[], "finding");
}

#[test]
fn expiries_are_shared_given_back_and_held() {
    passes(&[], "sharing");
}

#[test]
#[ignore = "needs valgrind"]
fn giving_back_and_holding_touch_no_bad_memory() {
    passes(&VALGRIND, "sharing");
}

#[test]
fn an_older_segment_is_refused_until_a_primary_has_migrated_it() {
    for release in releases::RELEASES {
        let sandbox = Sandbox::new();
        releases::plant(&sandbox.runtime.path().join("shmtimer-c"), &release.image());
        run(&mut sandbox.command(&[], sandbox.compile("tests/from_c/upgrading.c")));
    }
}

#[test]
fn null_and_stale_arguments_give_errors() {
    passes(&[], "misuse");
}

#[test]
#[ignore = "needs valgrind"]
fn null_and_stale_arguments_touch_no_bad_memory() {
    passes(&VALGRIND, "misuse");
}

#[test]
#[cfg(target_env = "gnu")]
fn arming_and_cancelling_use_no_heap() {
    passes(&[], "no_heap");
}

#[test]
fn the_library_outlasts_a_dlclose() {
    let (sandbox, mut compiler) = (Sandbox::new(), Command::new("cc"));
    // The program calls no function by name, so the library is not loaded at its start.
    compiler.args(["-std=c11", "-Wl,--as-needed"]);
    run(&mut sandbox.command(&[], sandbox.compile_with(&mut compiler, "tests/from_c/unloading.c")));
}

#[test]
fn the_header_is_c11() {
    passes(&[], "linking");
}

#[test]
#[ignore = "needs a C++ compiler"]
fn the_header_is_cpp17() {
    let (sandbox, mut compiler) = (Sandbox::new(), Command::new("c++"));
    compiler.args(["-std=c++17", "-x", "c++"]);
    run(&mut sandbox.command(&[], sandbox.compile_with(&mut compiler, "tests/from_c/linking.c")));
}

#[test]
fn every_function_is_tested_and_in_the_manual() {
    let read = |path: &str| fs::read_to_string(source(path)).unwrap();
    let (header, manual) = (read("include/shmtimer.h"), read("../docs/c.md"));
    let tests = ["check.h", "attaching.c", "timers.c", "queues.c", "finding.c", "sharing.c"];
    let tests = tests.map(|file| read(&format!("tests/from_c/{file}"))).concat();
    let functions: Vec<_> = (header.lines().filter(|line| line.starts_with(char::is_alphabetic)))
        .filter_map(|line| line.split_once('(')?.0.split_once("shmtimer_"))
        .map(|(_, name)| name)
        .collect();
    assert!(functions.contains(&"last_error") && functions.contains(&"attach"));
    for name in functions {
        assert!(tests.contains(&format!("shmtimer_{name}(")), "shmtimer_{name} has no test");
        assert!(manual.contains(&format!("`{name}`")), "docs/c.md lacks `{name}`");
    }
}
