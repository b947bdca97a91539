//! Arming and cancelling make no system call: a seccomp filter kills the process that does.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::sys::wait::WaitStatus;
use shmtimer::{Arm, StopOutcome};

use crate::support::*;

/// Leaves the process only `exit_group`, and `clock_gettime` for hosts whose clock has no vDSO.
fn forbid_system_calls() {
    let step = |code: u32, k, jt| sock_filter { code: code as u16, jt, jf: 0, k };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, std::mem::offset_of!(libc::seccomp_data, nr) as u32, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_exit_group as u32, 2),
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_clock_gettime as u32, 1),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_KILL_PROCESS, 0),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    prctl::set_dumpable(false).unwrap();
    prctl::set_no_new_privs().unwrap();
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: `program` and its steps outlive the call, which copies them.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) }, 0);
}

fn exit_at_once() -> ! {
    // SAFETY: it has no preconditions.
    unsafe { libc::_exit(0) }
}

#[test]
fn arming_cancelling_and_an_idle_poll_make_no_system_call() {
    let scene = Scene::new();
    let _primary = scene.primary();
    let child = scene.spawn(|| {
        let client = attach();
        let slots = [client.plain_slot(), client.served_slot().unwrap()];
        let timers: Vec<_> = (0..5000).map(|_| client.timer().unwrap()).collect();
        // The first arm on a list tells the sleeping service core of it.
        for slot in slots {
            client.alt_reset(slot, timers[0].id(), Arm::after(HOUR)).unwrap();
        }
        let mut rng = fastrand::Rng::with_seed(1);
        forbid_system_calls();
        for slot in [slots, slots].into_iter().flatten() {
            for timer in timers.iter().chain(&timers) {
                let arm = if rng.bool() { Arm::after } else { Arm::periodic };
                client.alt_reset(slot, timer.id(), arm(HOUR + MS * rng.u32(..60_000))).unwrap();
            }
            assert_eq!(client.manage().unwrap(), 0);
        }
        for timer in &timers {
            assert_eq!(client.stop(timer.id()).unwrap(), StopOutcome::Cancelled);
        }
        exit_at_once();
    });
    child.finish();
}

#[test]
fn an_arm_that_must_wake_the_service_core_does_make_one() {
    let scene = Scene::new();
    let _primary = scene.primary();
    let mut child = scene.spawn(|| {
        let client = attach();
        let (slot, timer) = (client.served_slot().unwrap(), client.timer().unwrap());
        assert_served(&client);
        forbid_system_calls();
        client.alt_reset(slot, timer.id(), Arm::now()).unwrap();
        // The core may have been awake. It goes to sleep in the end.
        loop {
            let due = shmtimer::Deadline::now().saturating_add(5 * MS);
            while shmtimer::Deadline::now() < due {}
            client.alt_reset(slot, timer.id(), Arm::now()).unwrap();
        }
    });
    assert!(matches!(child.outcome(), WaitStatus::Signaled(_, Signal::SIGSYS, _)));
}
