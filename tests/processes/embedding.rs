//! A primary inside a program that has a logger, limits and habits of its own.

use std::fs;
use std::os::fd::AsRawFd;
use std::sync::Mutex;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr};
use nix::unistd::{Uid, chroot, setuid};
use shmtimer::Arm;
use shmtimer::messages::{Message, PING};
use shmtimer_primary::{HugePages, Primary, Stopped};

use crate::support::*;

/// What has been logged. Whoever holds it blocks the logger.
static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// In a child: has log lines go to [`LINES`].
fn record_logs() {
    struct Recorder;
    impl log::Log for Recorder {
        fn enabled(&self, _: &log::Metadata) -> bool {
            true
        }
        fn log(&self, record: &log::Record) {
            LINES.lock().unwrap().push(format!("{}: {}", record.target(), record.args()));
        }
        fn flush(&self) {}
    }
    log::set_logger(&Recorder).unwrap();
    log::set_max_level(log::LevelFilter::Trace);
}

fn is_logged(text: &str) -> bool {
    LINES.lock().unwrap().iter().any(|line| line.contains(text))
}

#[test]
fn a_logger_that_blocks_holds_up_no_reclaiming_no_message_and_no_stop() {
    let scene = Scene::new();
    let host = scene.spawn(|| {
        record_logs();
        let obstacle = LINES.lock().unwrap();
        let primary = options().start(&location()).unwrap();
        linger();
        assert_eq!(primary.stop(), Stopped::Removed);
        drop(obstacle);
        eventually("the lines arrive", || is_logged("shmtimer_primary::reaper: process"));
    });
    let (host, client) = (host.ready(), scene.attach());
    for _ in 0..2 {
        let mut victim = scene.spawn(|| {
            let client = attach();
            let timer = client.timer().unwrap();
            say(timer.id());
            client.reset(timer.id(), Arm::after(HOUR)).unwrap();
            linger();
        });
        let id = victim.hear();
        victim.ready().kill();
        eventually("its timer is reclaimed", || client.remaining(id).is_err());
    }

    // The primary's messenger logs a packet that it cannot read.
    let stranger =
        socket::socket(AddressFamily::Unix, SockType::SeqPacket, SockFlag::SOCK_CLOEXEC, None);
    let (stranger, path) = (stranger.unwrap(), scene.location.dir().join("messages"));
    socket::connect(stranger.as_raw_fd(), &UnixAddr::new(&path).unwrap()).unwrap();
    socket::send(stranger.as_raw_fd(), b"?", MsgFlags::empty()).unwrap();
    let (messenger, ping) = (client.messenger().unwrap(), Message::new(PING, b"").unwrap());
    eventually("the primary answers", || {
        messenger.request(&ping, 100 * MS).is_ok_and(|replies| replies.answered() == 1)
    });
    assert_served(&client);
    drop((messenger, client));
    host.release();
}

#[test]
fn a_limit_on_file_size_is_an_error_and_not_a_signal() {
    let scene = Scene::new();
    let host = scene.spawn(|| {
        setrlimit(Resource::RLIMIT_FSIZE, 1 << 20, 1 << 20).unwrap();
        assert_refused(Primary::start(&location()), &["1048576", "ulimit -f"]);
    });
    host.finish();
    assert!(!scene.location.dir().exists());
}

#[test]
fn one_whose_descriptors_were_closed_still_keeps_a_second_primary_out() {
    let scene = Scene::new();
    let host = scene.spawn(|| {
        let _primary = options().start(&location()).unwrap();
        // SAFETY: it is what a daemon does, and only the library has descriptors to lose.
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
        linger();
    });
    let host = host.ready();
    assert_refused(options().start(&scene.location), &["already running"]);
    assert!(options().max_timers(9).start(&scene.location).is_err());
    assert_served(&scene.attach());
    host.release();
}

#[test]
#[ignore = "needs root and huge pages"]
fn after_chroot_it_removes_its_own_files_and_not_their_namesakes() {
    let scene = Scene::new();
    fs::create_dir(scene.location.runtime_dir().join("jail")).unwrap();
    let mut host = scene.spawn(|| {
        record_logs();
        let options = options().huge_pages(HugePages::IfAvailable);
        let primary = options.start(&location()).unwrap();
        say(location().dir().join("segment").read_link().unwrap().display());
        chroot(&location().runtime_dir().join("jail")).unwrap();
        fs::create_dir_all(location().dir()).unwrap();
        fs::write(location().dir().join("segment"), "another's").unwrap();
        let stopped = primary.stop();
        assert!(location().dir().join("segment").exists());
        assert_eq!((stopped, is_logged("is gone")), (Stopped::Removed, false));
    });
    let pages: String = host.hear();
    let outcome = host.outcome();
    assert!(fs::remove_file(pages).is_err() && !scene.location.dir().exists(), "{outcome:?}");
    host.finish();
}

#[test]
#[ignore = "needs root"]
fn a_segment_that_setuid_keeps_it_from_removing_stays_usable() {
    let scene = Scene::new();
    let host = scene.spawn(|| {
        record_logs();
        let primary = options().start(&location()).unwrap();
        setuid(Uid::from_raw(61_001)).unwrap();
        assert_eq!(primary.stop(), Stopped::Kept);
        eventually("it says why", || is_logged("Permission denied"));
        assert!(!is_logged("is gone"));
    });
    host.finish();
    drop(scene.attach());
    assert!(scene.primary().is_adopted());
}
