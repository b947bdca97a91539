//! The install script, and the pkg-config file that it writes.

use std::fs;
use std::process::Command;

use crate::support::{STRICT, Sandbox, library_dir, run, source};

fn install() -> Command {
    let mut script = Command::new(source("install"));
    script.env_remove("DESTDIR").arg("--from").arg(library_dir());
    script
}

#[test]
#[ignore = "needs pkg-config"]
fn an_installed_library_links_shared_and_static() {
    let (sandbox, prefix) = (Sandbox::new(), tempfile::tempdir().unwrap());
    let (lib, program) = (prefix.path().join("lib"), sandbox.files.path().join("program"));
    run(install().arg("--prefix").arg(prefix.path()));
    let ask = |flags: &[&str]| {
        let mut query = Command::new("pkg-config");
        run(query.env("PKG_CONFIG_PATH", lib.join("pkgconfig")).args(flags).arg("shmtimer"))
    };
    let link = |flags: String| {
        let mut cc = Command::new("cc");
        cc.arg("-std=c11").args(STRICT).arg(source("tests/from_c/timers.c"));
        run(cc.args(flags.split_whitespace()).args(["-pthread", "-o"]).arg(&program));
    };
    assert_eq!(ask(&["--modversion"]).trim(), env!("CARGO_PKG_VERSION"));

    link(ask(&["--cflags", "--libs"]));
    run(sandbox.command(&[], &program).env("LD_LIBRARY_PATH", &lib));

    link(ask(&["--cflags", "--libs", "--static"]).replace("-lshmtimer", "-l:libshmtimer.a"));
    fs::remove_dir_all(&lib).unwrap();
    run(&mut sandbox.command(&[], &program));
}

#[test]
fn a_staged_install_names_its_final_place() {
    let (stage, prefix) = (Sandbox::new().files, tempfile::tempdir().unwrap());
    let lib = prefix.path().join("lib64");
    let mut script = install();
    script.env("DESTDIR", stage.path()).arg("--prefix").arg(prefix.path());
    run(script.arg(format!("--libdir={}", lib.display())));
    let staged = stage.path().join(lib.strip_prefix("/").unwrap());
    let description = fs::read_to_string(staged.join("pkgconfig/shmtimer.pc")).unwrap();
    assert!(description.contains(&format!("\nlibdir={}\n", lib.display())), "{description}");
    assert!(staged.join("libshmtimer.a").exists() && staged.join("../include/shmtimer.h").exists());
    assert!(!lib.exists());
}

#[test]
fn bad_usage_installs_nothing() {
    let stage = tempfile::tempdir().unwrap();
    for arguments in [&["--prefix"][..], &["--prefix", "/a b"], &["--frobnicate"]] {
        let output = install().env("DESTDIR", stage.path()).args(arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{arguments:?}");
    }
    assert_eq!(fs::read_dir(stage.path()).unwrap().count(), 0);
}
