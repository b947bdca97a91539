//! What else daemons do to themselves.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::{process, thread};

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};
use nix::mount::{MsFlags, mount};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::stat::{Mode, umask};
use nix::sys::wait::WaitStatus;
use nix::unistd::{Pid, chdir, setsid};
use shmtimer::messages::{Message, PING};
use shmtimer::{CallbackId, Client, Deadline, Error, Location};
use shmtimer_linux::Paths;
use shmtimer_primary::Stopped;

use crate::forks::split;
use crate::support::habits::*;
use crate::support::*;

/// Uses timers, a subscription's descriptor and messages.
fn use_everything(client: &Client) {
    assert_served(client);
    assert_wakes(&client.subscribe(CallbackId::DEFAULT).unwrap());
    let (messenger, ping) = (client.messenger().unwrap(), Message::new(PING, b"").unwrap());
    eventually("the primary answers", || {
        messenger.request(&ping, PATIENCE).is_ok_and(|replies| replies.answered() == 1)
    });
}

/// Runs `role` on a second thread, once the main thread has exited.
fn without_main_thread(role: fn()) {
    thread::spawn(move || {
        let state = || fs::read_to_string("/proc/self/status").unwrap();
        eventually("the main thread has gone", || state().contains("zombie"));
        role();
        process::exit(0);
    });
    // SAFETY: it ends this thread alone, as `pthread_exit` does, and the other borrows nothing.
    unsafe { libc::syscall(libc::SYS_exit, 0) };
}

#[test]
fn a_process_whose_main_thread_has_exited_can_attach_and_be_a_primary() {
    let scene = Scene::new();
    let child = scene.spawn(|| {
        without_main_thread(|| {
            let _primary = options().start(&location()).unwrap();
            use_everything(&attach());
        });
    });
    child.finish();
}

#[test]
#[ignore = "needs root, unshare(1) and time namespaces"]
fn a_time_namespace_is_allowed_for_without_a_main_thread_and_after_a_chroot() {
    let scene = Scene::new();
    let (_primary, before) = (scene.primary(), Deadline::now());
    let mut child = scene.spawn_unshared(&["--time", "--monotonic=86400"], || {
        without_main_thread(|| {
            let _first = attach();
            say(Deadline::now().as_nanos());
            nix::unistd::chroot(location().runtime_dir()).unwrap();
            assert_served(&Client::attach(&Location::in_dir("/", "test").unwrap()).unwrap());
            say(Deadline::now().as_nanos());
        });
    });
    for _ in 0..2 {
        let theirs = Deadline::from_nanos(child.hear());
        assert!((before..=Deadline::now()).contains(&theirs));
    }
    child.finish();
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn a_proc_that_shows_only_processes_will_do_for_either_side() {
    fn hide_all_but_processes() {
        mount(Some("proc"), "/proc", Some("proc"), MsFlags::empty(), Some("subset=pid")).unwrap();
        assert!(!fs::exists("/proc/sys").unwrap());
    }
    let scene = Scene::new();
    let primary = scene.primary();
    let secondary = scene.spawn_unshared(&["--mount"], || {
        hide_all_but_processes();
        use_everything(&attach());
    });
    secondary.finish();
    assert_eq!(primary.stop(), Stopped::Removed);
    let primary = scene.spawn_unshared(&["--mount"], || {
        hide_all_but_processes();
        serve();
    });
    let _primary = primary.ready();
    use_everything(&scene.attach());
}

#[test]
fn a_daemon_attaches_again_after_a_double_fork_and_its_ancestors_are_reclaimed() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let mut child = scene.spawn(|| {
        let inherited = attach();
        let _timer = inherited.timer().unwrap();
        for _ in 0..2 {
            if split().is_some() {
                process::exit(0);
            }
            setsid().unwrap();
        }
        chdir("/").unwrap();
        close_all();
        assert!(matches!(inherited.timer(), Err(Error::Forked)));
        let client = attach();
        drop((inherited, _timer));
        linger();
        use_everything(&client);
        say("done");
    });
    child = child.ready();
    eventually("the first process is reclaimed", || Census::of(&client).timers == 0);
    child.tell("go on");
    assert_eq!(child.last_words::<String>(), ["done"]);
}

#[test]
fn a_process_that_executes_another_program_counts_as_dead() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let child = scene.spawn(|| {
        let _timer = attach().timer().unwrap();
        panic!("{}", process::Command::new("sh").args(["-c", "echo ready; read line"]).exec());
    });
    let child = child.ready();
    eventually("it is reclaimed", || Census::of(&client).timers == 0);
    child.release();
}

#[test]
fn a_relative_runtime_directory_outlasts_a_chdir_and_no_umask_changes_a_mode() {
    for mask in [0, 0o077, 0o177] {
        let scene = Scene::new();
        fs::set_permissions(scene.location.runtime_dir(), Permissions::from_mode(0o777)).unwrap();
        let mut child = scene.spawn(|| {
            if nix::unistd::geteuid().is_root() {
                give_up_root();
            }
            umask(Mode::from_bits_retain(hear()));
            chdir(location().runtime_dir()).unwrap();
            let here = Location::in_dir(".", "test").unwrap();
            let primary = options().start(&here).unwrap();
            chdir("/").unwrap();
            use_everything(&primary.attach().unwrap());
            let files = [here.dir().to_owned(), here.segment_path(), here.dir().join("messages")];
            let modes = files.map(|file| file.metadata().unwrap().mode() & 0o777);
            assert_eq!(modes, [0o700, 0o600, 0o600]);
            assert_eq!(primary.stop(), Stopped::Removed);
            assert!(!here.dir().exists());
        });
        child.tell(mask);
        child.finish();
    }
}

#[test]
fn a_signal_that_the_program_blocks_later_is_left_for_it() {
    let scene = Scene::new();
    let child = scene.spawn(|| {
        let _primary = options().start(&location()).unwrap();
        let client = attach();
        let _messenger = client.messenger().unwrap();
        use_everything(&client);
        let signals = SigSet::from(Signal::SIGTERM);
        signals.thread_block().unwrap();
        kill(Pid::this(), Signal::SIGTERM).unwrap();
        thread::sleep(20 * MS);
        assert_eq!(signals.wait(), Ok(Signal::SIGTERM));
    });
    child.finish();
}

#[test]
#[ignore = "needs root"]
fn under_mlockall_all_works_or_the_limit_is_named() {
    let scene = Scene::new();
    let _primary = scene.primary();
    let child = scene.spawn(|| {
        mlockall(MlockAllFlags::MCL_FUTURE).unwrap();
        use_everything(&attach());
        // Still root to the files, but held to the limit.
        set_limit(libc::RLIMIT_MEMLOCK, 4 << 20);
        let (header, none) = ([0x2008_0522_u32, 0], [0_u32; 6]);
        // SAFETY: these are the header and the two sets that version 3 of the call reads.
        assert_eq!(unsafe { libc::syscall(libc::SYS_capset, &header, &none) }, 0);
        assert_refused(Client::attach(&location()), &["cannot map", "ulimit -l"]);
    });
    child.finish();
}

/// Makes each of `calls` fail with `EPERM`, as the usual filters do.
fn refuse_system_calls(calls: &[libc::c_long]) {
    let step = |code: u32, k, jf| sock_filter { code: code as u16, jt: 0, jf, k };
    let number = std::mem::offset_of!(libc::seccomp_data, nr) as u32;
    let mut steps = vec![step(BPF_LD | BPF_W | BPF_ABS, number, 0)];
    for &call in calls {
        steps.push(step(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1));
        steps.push(step(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0));
    }
    steps.push(step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0));
    let program = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    prctl::set_no_new_privs().unwrap();
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: `program` and its steps outlive the call, which copies them.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) }, 0);
}

#[test]
fn all_works_under_a_filter_that_refuses_what_containers_do_and_more() {
    let scene = Scene::new();
    let child = scene.spawn(|| {
        use libc::*;
        refuse_system_calls(&[SYS_unshare, SYS_setns, SYS_kcmp, SYS_io_uring_setup, SYS_bpf]);
        refuse_system_calls(&[SYS_pidfd_getfd, SYS_process_vm_readv, SYS_userfaultfd, SYS_mbind]);
        refuse_system_calls(&[SYS_pidfd_open, SYS_inotify_init1, SYS_getsockopt, SYS_setsockopt]);
        let _primary = options().start(&location()).unwrap();
        use_everything(&attach());
    });
    child.finish();
}

#[test]
fn a_core_dump_leaves_the_segment_out_and_its_process_is_reclaimed() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let mut child = scene.spawn(|| {
        let _timer = attach().timer().unwrap();
        // Where a dump goes is the host's business, so ask the kernel what it would hold.
        let maps = fs::read_to_string("/proc/self/smaps").unwrap();
        let segment =
            maps.lines().skip_while(|l| !(l.contains(" rw-s ") && l.ends_with("/segment")));
        assert!({ segment }.find(|line| line.starts_with("VmFlags")).unwrap().contains(" dd"));
        prctl::set_dumpable(false).unwrap();
        process::abort();
    });
    assert!(matches!(child.outcome(), WaitStatus::Signaled(_, Signal::SIGABRT, _)));
    eventually("it is reclaimed", || Census::of(&client).timers == 0);
}
