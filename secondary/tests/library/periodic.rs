//! Periodic timers that fall behind, in polled and served slots.

use std::thread;
use std::time::Duration;

use shmtimer::{Arm, Deadline, Expiry, MissedTicks, StopOutcome};

use crate::support::*;

const TEN: Duration = Duration::from_nanos(10);

/// The deadline and missed count of each expiry, until polls at `now` find no more.
fn drain(replay: &Replay, now: u64) -> Vec<(u64, u64)> {
    let polls = std::iter::repeat_with(|| replay.poll(now)).take_while(|fired| !fired.is_empty());
    polls.flatten().map(|expiry| (expiry.deadline().as_nanos(), expiry.missed())).collect()
}

fn every_ten(policy: MissedTicks) -> Replay {
    let replay = Replay::start();
    replay.arm(at(10).every(TEN).missed_ticks(policy));
    replay
}

#[test]
fn a_timer_served_late_ten_thousand_times_does_not_drift_or_leave_its_list() {
    for policy in [MissedTicks::Skip, MissedTicks::CATCH_UP, MissedTicks::Delay] {
        let replay = Replay::start();
        replay.arm(at(10).every(TEN).missed_ticks(policy).on(lcore(2)));
        let mut rng = fastrand::Rng::with_seed(2);
        for due in (10..=100_000).step_by(10) {
            let [expiry] = replay.poll(due + rng.u64(1..10))[..] else {
                panic!("no tick at {due}")
            };
            assert_eq!((expiry.deadline().as_nanos(), expiry.lcore()), (due, lcore(2)));
        }
    }
}

#[test]
fn skip_merges_the_ticks_and_keeps_the_phase() {
    let replay = every_ten(MissedTicks::Skip);
    assert_eq!(drain(&replay, 47), [(10, 3)]);
    assert_eq!(drain(&replay, 49), []);
    assert_eq!(drain(&replay, 50), [(50, 0)]);
}

#[test]
fn delay_merges_the_ticks_and_starts_again_from_now() {
    let replay = every_ten(MissedTicks::Delay);
    assert_eq!(drain(&replay, 47), [(10, 3)]);
    assert_eq!(drain(&replay, 56), []);
    assert_eq!(drain(&replay, 57), [(57, 0)]);
}

#[test]
fn catch_up_delivers_every_tick_within_its_backlog() {
    let replay = every_ten(MissedTicks::CatchUp(4 * TEN));
    assert_eq!(drain(&replay, 47), [(10, 0), (20, 0), (30, 0), (40, 0)]);
    // The ticks from 50 to 100 are too old, and go with the one at 110.
    assert_eq!(drain(&replay, 147), [(50, 6), (120, 0), (130, 0), (140, 0)]);
}

/// The expiries of a 1 ms timer whose subscriber stalls for a second, until it has caught up; and
/// when the stall ended.
fn stall(policy: MissedTicks) -> (Vec<Expiry>, Deadline) {
    let service = Service::start();
    let expiries = service.subscribe();
    let timer = service.serve(Arm::periodic(MS).missed_ticks(policy));
    service.await_queued(1);
    thread::sleep(1000 * MS);
    service.await_queued(1);

    let resumed = Deadline::now();
    let mut received = vec![next(&expiries)];
    while received.last().unwrap().deadline() <= resumed {
        received.push(next(&expiries));
    }
    assert_eq!(service.client.stop(timer).unwrap(), StopOutcome::Cancelled);
    assert!(expiries.recv_timeout(5 * MS).unwrap().is_none());
    (received, resumed)
}

/// Ticks delivered plus ticks missed equal ticks elapsed, at every expiry.
fn assert_accounted_for(received: &[Expiry]) {
    for pair in received.windows(2) {
        let ticks = 1 + u32::try_from(pair[0].missed()).unwrap();
        assert_eq!(pair[1].deadline(), pair[0].deadline().saturating_add(ticks * MS));
    }
}

#[test]
fn a_stalled_subscriber_skips() {
    let (received, _) = stall(MissedTicks::Skip);
    assert_accounted_for(&received);
    assert!(received.len() == 2 && received[0].missed() >= 1000, "{received:?}");
}

#[test]
fn a_stalled_subscriber_catches_up() {
    let (received, _) = stall(MissedTicks::CatchUp(HOUR));
    assert_accounted_for(&received);
    assert!(received.len() > 1000 && received.iter().all(|expiry| expiry.missed() == 0));
}

#[test]
fn a_stalled_subscriber_catches_up_no_further_back_than_its_backlog() {
    let (received, _) = stall(MissedTicks::CatchUp(100 * MS));
    assert_accounted_for(&received);
    assert!(received.len() <= 102 && received[0].missed() >= 900, "{received:?}");
}

#[test]
fn a_stalled_subscriber_delays() {
    let (received, resumed) = stall(MissedTicks::Delay);
    let [merged, restarted] = received[..] else { panic!("{received:?}") };
    assert!(restarted.deadline() >= resumed.saturating_add(MS));
    let gap = restarted.deadline().saturating_duration_since(merged.deadline());
    assert_eq!(u128::from(1 + merged.missed()), gap.as_millis());
}
