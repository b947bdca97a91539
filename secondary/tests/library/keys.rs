//! Timers that are named by a key. `tests/processes/keys.rs` has deaths, races and memory.

use std::thread;
use std::time::Duration;

use shmtimer::{Arm, CallbackId, Deadline, Error, MAX_KEY, StopOutcome, TimerId};
use shmtimer_primary::PrimaryOptions;

use crate::support::*;

const DEFAULT: CallbackId = CallbackId::DEFAULT;

impl Replay {
    fn arm_key(&self, key: impl AsRef<[u8]>, arm: Arm) -> TimerId {
        self.client.arm_key(self.slot, key, arm).unwrap()
    }

    fn arm_if_absent(&self, key: &str, arm: Arm) -> bool {
        self.client.arm_key_if_absent(self.slot, key, arm).unwrap().armed
    }
}

#[test]
fn a_key_names_one_timer_within_its_callback_id_until_that_is_delivered() {
    let replay = Replay::start();
    let (client, key) = (&replay.client, [0xff; MAX_KEY]);
    let other = client.register_callback("other").unwrap();
    let (timer, namesake) =
        (replay.arm_key(key, at(10)), replay.arm_key(key, at(20).callback(other)));
    assert_eq!(replay.arm_key(key, at(30)), timer);
    assert_eq!(client.find_key(other, key).unwrap(), Some(namesake));
    assert_fails!(client.alt_reset(replay.slot, namesake, at(5)), Error::Misuse(_));
    replay.arm(at(40).free_on_delivery());

    let fired = replay.poll(100);
    let fired: Vec<_> = fired.iter().map(|expiry| (expiry.arg(), expiry.key())).collect();
    assert_eq!(fired, [(20, Some(&key[..])), (30, Some(&key[..])), (40, None)]);
    assert_eq!(client.cancel_key(DEFAULT, key).unwrap(), StopOutcome::NotPending);
    assert_eq!(replay.service.spare_timers(), client.capacity());
}

#[test]
fn a_refused_arming_leaves_no_timer_and_changes_no_key() {
    let replay = Replay::on(Service::with(PrimaryOptions::new().max_timers(2)));
    let (client, slot) = (&replay.client, replay.slot);
    replay.arm_key("a", at(10));
    for key in [&[][..], &[1; MAX_KEY + 1]] {
        assert_fails!(client.arm_key(slot, key, at(1)), Error::Misuse(_));
        assert_fails!(client.find_key(DEFAULT, key), Error::Misuse(_));
    }
    for key in ["a", "b"] {
        assert_fails!(client.arm_key(slot, key, at(1).every(Duration::ZERO)), Error::Misuse(_));
        let unknown = at(1).callback(CallbackId::from_bits(300));
        assert_fails!(client.arm_key(slot, key, unknown), Error::UnknownCallback);
    }
    replay.arm_key("b", at(20));
    assert_fails!(client.arm_key(slot, "c", at(1)), Error::TimersFull { .. });
    assert!(!replay.arm_if_absent("a", at(1)));
    assert_eq!(replay.args(100), [10, 20]);
}

#[test]
fn a_key_is_absent_when_it_has_no_expiry_to_come() {
    let replay = Replay::start();
    assert!(replay.arm_if_absent("k", at(10)));
    assert!(!replay.arm_if_absent("k", at(5)));
    replay.poll_with(10, |_| assert!(replay.arm_if_absent("k", at(20).every(MS))));
    assert_eq!(replay.poll_with(20, |_| assert!(!replay.arm_if_absent("k", at(5)))), 1);
    replay.client.stop(replay.client.find_key(DEFAULT, "k").unwrap().unwrap()).unwrap();
    assert!(replay.arm_if_absent("k", at(30)));
    assert_eq!(replay.args(1 << 30), [30]);
    assert_eq!(replay.service.spare_timers(), replay.client.capacity());
}

#[test]
fn a_key_that_is_armed_during_its_delivery_stays_and_keeps_its_id_only_on_that_thread() {
    let replay = Replay::start();
    let first = replay.arm_key("k", at(10));
    let again = Arm::after_previous(Duration::from_nanos(10)).arg(20);
    replay.poll_with(10, |_| assert_eq!(replay.arm_key("k", again), first));
    let fired = replay.poll_with(20, |expiry| {
        assert_eq!(expiry.deadline(), Deadline::from_nanos(20));
        thread::scope(|scope| {
            _ = scope.spawn(|| assert_ne!(replay.arm_key("k", again.arg(30)), first))
        });
    });
    assert_eq!((fired, replay.args(29), replay.args(30)), (1, vec![], vec![30]));
    assert_eq!(replay.service.spare_timers(), replay.client.capacity());
}
