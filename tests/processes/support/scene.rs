//! A private runtime directory, and the processes in it.

use std::env;
use std::process::Command;
use std::sync::{Condvar, Mutex};

use shmtimer::{AttachOptions, Client, Location};
use shmtimer_primary::{HugePages, Primary, PrimaryOptions};
use tempfile::TempDir;

use super::{Child, PATIENCE, Role, linger};

/// How many more scenes may start. Four segments fit in a container's 64 MiB of `/dev/shm`.
static VACANCIES: Mutex<usize> = Mutex::new(4);
static VACATED: Condvar = Condvar::new();

/// Where one test plays out. Dropping it deletes whatever is there.
pub struct Scene {
    pub location: Location,
    _dir: TempDir,
    places: usize,
}

impl Scene {
    pub fn new() -> Self {
        Self::taking(1)
    }

    /// A scene whose segment may grow to twice its size.
    pub fn roomy() -> Self {
        Self::taking(2)
    }

    fn taking(places: usize) -> Self {
        let dir = TempDir::with_prefix_in("timer-test-", "/dev/shm").unwrap();
        let location = Location::in_dir(dir.path(), "test").unwrap();
        *VACATED.wait_while(VACANCIES.lock().unwrap(), |left| *left < places).unwrap() -= places;
        Self { location, _dir: dir, places }
    }

    /// A scene with a client, and a segment whose primary has stopped.
    pub fn without_primary() -> (Self, Client) {
        let scene = Self::new();
        let _primary = scene.primary();
        let client = scene.attach();
        (scene, client)
    }

    /// Starts a primary in this process.
    pub fn primary(&self) -> Primary {
        options().start(&self.location).unwrap()
    }

    pub fn attach(&self) -> Client {
        patiently().attach(&self.location).unwrap()
    }

    /// Runs `role` in a child process.
    pub fn spawn(&self, role: Role) -> Child {
        self.launch(&mut Command::new(env::current_exe().unwrap()), role)
    }

    /// Runs `role` in the namespaces that these flags of `unshare(1)` make.
    pub fn spawn_unshared(&self, flags: &[&str], role: Role) -> Child {
        let mut unshare = Command::new("unshare");
        self.launch(unshare.arg("--kill-child").args(flags).arg(env::current_exe().unwrap()), role)
    }

    /// Has `command` and its children find this scene's segment.
    pub fn direct<'c>(&self, command: &'c mut Command) -> &'c mut Command {
        command.env("SHMTIMER_RUNTIME_DIR", self.location.runtime_dir());
        command.env("SHMTIMER_FILE_PREFIX", self.location.prefix())
    }

    fn launch(&self, command: &mut Command, role: Role) -> Child {
        Child::start(self.direct(command), role)
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        *VACANCIES.lock().unwrap() += self.places;
        VACATED.notify_all();
    }
}

/// A small segment in ordinary pages.
pub fn options() -> PrimaryOptions {
    PrimaryOptions::new().max_timers(8192).huge_pages(HugePages::Never)
}

fn patiently() -> AttachOptions {
    AttachOptions::new().lock_timeout(PATIENCE)
}

/// In a child: where its scene's segment is.
pub fn location() -> Location {
    Location::from_env().unwrap()
}

/// In a child: attaches to its scene's segment.
pub fn attach() -> Client {
    patiently().attach(&location()).unwrap()
}

/// The role of a primary. Told to go on, it stops cleanly.
pub fn serve() {
    let _primary = options().start(&location()).unwrap();
    linger();
}
