//! Help, and the mistakes that anybody makes at first.

mod common;

use std::io::{BufRead, BufReader, pipe};

use common::{Process, Sandbox, Signal};

const ATTACHING: [&str; 7] = [
    "worker",
    "arm --after 1s",
    "cancel 0123456789abcdef",
    "watch",
    "load",
    "check",
    "free-slot 9",
];

#[test]
fn no_primary_and_a_wrong_prefix_each_give_the_cure() {
    let sandbox = Sandbox::new();
    for command in ATTACHING {
        sandbox.run(command).fails(1, &["no primary", "shmtimer primary --file-prefix test"]);
        sandbox.run(&format!("{command} --wait 10ms")).fails(1, &["no primary"]);
    }
    assert!(sandbox.is_empty());
    let _primary = sandbox.primary();
    for command in ATTACHING {
        sandbox.run(&format!("--file-prefix tset {command}")).fails(1, &["in use (test)"]);
    }
}

#[test]
fn bad_usage_exits_with_2_and_disturbs_no_timer() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let armed = sandbox.run("arm --after 1h");
    let cases = [
        ("", "Usage"),
        ("arm", "--after"),
        ("arm --after 5", "5s or 5ms"),
        ("arm --after -1s", "negative"),
        ("arm --every 0s", "cannot be zero"),
        ("arm --after 1s --missed-ticks skip", "--every"),
        ("arm --every 1s --backlog 1s", "catch-up"),
        ("arm --after 1s --proc-type primary", "shmtimer primary"),
        ("cancel 12", "16 hexadecimal digits"),
        ("load --for 10", "needs a unit"),
        ("worker -l 1-", "column 3"),
        ("worker -l 0 -c 1", "cannot be used with"),
        ("worker -c 0", "not all zero"),
        ("primary --max-timers 0", "use 1 to"),
        ("primary --max-timers 1M", "digits alone"),
        ("arm --after 2h 30m", "in quotes"),
        ("-l 0 worker", "after the command"),
        ("worker --no-huge", "shmtimer primary"),
        ("primary --proc-type secondary", "shmtimer worker"),
        ("primary --group no-such-group", "no such group"),
        ("primary --file-prefix a/b", "--runtime-dir"),
        (&format!("primary --runtime-dir /{}", "d".repeat(90)), "shorten"),
        (&format!("watch --callback {}", "c".repeat(200)), "not 200"),
    ];
    for (args, cure) in cases {
        sandbox.run(args).fails(2, &[cure]);
    }
    assert_eq!(sandbox.allocated(), 1);
    assert_eq!(sandbox.run(&format!("cancel {}", armed.ok())).ok(), "cancelled");
}

#[test]
fn a_suggested_command_means_the_same_segment() {
    let (sandbox, elsewhere) = (Sandbox::new(), Sandbox::new());
    let flags = format!("--file-prefix other --runtime-dir {}", elsewhere.dir().display());
    sandbox.primary_with(&format!("--max-timers 9 {flags}")).stop(Signal::SIGKILL);
    let warning = sandbox.run(&format!("arm --after 1h {flags}")).stderr;
    let suggested = warning.split('`').nth(1).unwrap().replace('\'', "");
    let mut primary = sandbox.spawn(suggested.strip_prefix("shmtimer").unwrap());
    assert!(primary.line().starts_with("ready: adopted"));
}

#[test]
fn a_missing_cpu_is_refused_with_the_form_that_would_work() {
    let sandbox = Sandbox::new();
    for command in ["primary", "worker", "worker --proc-type auto", "watch", "load"] {
        sandbox.run(&format!("{command} -l 3@1023")).fails(1, &["CPU 1023", "core list 3@"]);
        assert!(sandbox.is_empty());
    }
}

#[test]
fn a_pipe_that_is_closed_from_the_start_is_a_quiet_exit() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let commands = [
        "demo",
        "worker",
        "watch",
        "load",
        "check",
        "arm --after 1h",
        "man",
        "completions zsh",
        "-h",
    ];
    for args in commands {
        let (_, writer) = pipe().unwrap();
        let mut command = sandbox.command(&format!("--log-level error {args}"));
        let outcome = Process::spawn(command.stdout(writer)).finish();
        assert_eq!((outcome.ok(), &*outcome.stderr), ("", ""), "{args}");
    }
    assert_eq!(sandbox.dir().read_dir().unwrap().count(), 1);
}

#[test]
fn a_command_with_nothing_to_print_notices_that_its_reader_has_left() {
    let sandbox = Sandbox::new();
    let primary = sandbox.primary();
    let (reader, writer) = pipe().unwrap();
    let mut worker = Process::spawn(sandbox.command("worker").stdout(writer));
    worker.write("{\"op\":\"arm\",\"id\":\"a\",\"after\":\"1h\"}\n");
    assert_eq!(BufReader::new(reader).lines().take(2).count(), 2);
    worker.finish().ok();
    primary.stop(Signal::SIGTERM).ok();
    assert!(sandbox.is_empty());
}

#[test]
fn the_manual_and_the_completions_cover_every_subcommand() {
    let sandbox = Sandbox::new();
    let help = sandbox.run("--help");
    let listed = help.ok().lines().skip_while(|line| *line != "Commands:").skip(1);
    let names: Vec<_> = listed.map_while(|line| line.split_whitespace().next()).collect();
    assert!(names.contains(&"worker"), "{names:?}");
    let manual = sandbox.run("man");
    assert!(manual.ok().contains(r"\-\-missed\-ticks") && !manual.ok().contains(r"\-\-player"));
    let scripts = ["bash", "zsh", "fish"].map(|shell| sandbox.run(&format!("completions {shell}")));
    for name in names.into_iter().filter(|&name| name != "help") {
        assert!(manual.ok().contains(&format!(".SS \"shmtimer {name}\"")), "{name}");
        assert!(scripts.iter().all(|script| script.ok().contains(name)), "{name}");
        assert!(sandbox.run(&format!("{name} --help")).ok().contains("--file-prefix"));
    }
    assert!(sandbox.is_empty());
}
