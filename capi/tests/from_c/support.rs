//! Building and running C programs.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

pub const STRICT: [&str; 5] = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"];
pub const VALGRIND: [&str; 5] = [
    "valgrind",
    "--quiet",
    "--error-exitcode=99",
    "--leak-check=full",
    "--errors-for-leak-kinds=definite",
];

pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Runs `command`, which must succeed, and gives its output.
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {}\n{complaints}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

/// Builds a package, and gives the directory that has its artifact `file`. `cargo test` builds
/// neither C libraries nor other packages' programs.
pub fn built(package: &str, file: &str) -> PathBuf {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let release = !cfg!(debug_assertions);
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--package", package, "--target-dir"]).arg(target);
    run(cargo.args(release.then_some("--release")).current_dir(source(".")));
    let dir = target.join(if release { "release" } else { "debug" });
    assert!(dir.join(file).exists(), "{package} did not make {file} in {dir:?}");
    dir
}

pub fn library_dir() -> &'static Path {
    static DIR: std::sync::OnceLock<PathBuf> = std::sync::OnceLock::new();
    DIR.get_or_init(|| built("shmtimer-capi", "libshmtimer.so"))
}

/// A directory for one test's programs, and another for its segments.
pub struct Sandbox {
    pub files: TempDir,
    pub runtime: TempDir,
}

impl Sandbox {
    pub fn new() -> Self {
        let files = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        Self { files, runtime: TempDir::new_in("/dev/shm").unwrap() }
    }

    /// Compiles the C11 program at `path` against the shared library.
    pub fn compile(&self, path: &str) -> PathBuf {
        self.compile_with(Command::new("cc").arg("-std=c11"), path)
    }

    pub fn compile_with(&self, compiler: &mut Command, path: &str) -> PathBuf {
        let (program, libraries) = (self.files.path().join("program"), library_dir());
        compiler.args(STRICT).args(["-g", "-pthread", "-I"]).arg(source("include"));
        compiler.arg(source(path)).arg("-o").arg(&program);
        compiler.arg("-L").arg(libraries).args(["-lshmtimer", "-Xlinker", "-rpath", "-Xlinker"]);
        run(compiler.arg(libraries));
        program
    }

    /// A command that uses this sandbox's segment, and is ended if it hangs.
    pub fn command(&self, wrapper: &[&str], program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("timeout");
        command.args(["--kill-after=5", "120"]).args(wrapper).arg(program);
        command.env("SHMTIMER_RUNTIME_DIR", self.runtime.path()).env("SHMTIMER_FILE_PREFIX", "c");
        // Cargo's would take precedence over the library that the program was linked with.
        command.env_remove("LD_LIBRARY_PATH");
        command
    }
}
