//! Checks on the timers that a measurement received, made after its clock has stopped.

use anyhow::{Result, ensure};

/// Checks that `received` has each of `0..count` once.
pub fn expect_each_once(received: &[u32], count: usize) -> Result<()> {
    let mut seen = vec![false; count];
    for &timer in received {
        ensure!((timer as usize) < count, "timer {timer} was delivered, but never armed");
        ensure!(!seen[timer as usize], "timer {timer} was delivered twice");
        seen[timer as usize] = true;
    }
    ensure!(received.len() == count, "{} timers were lost", count - received.len());
    Ok(())
}

/// Checks that each queue had its timers in the order of their deadlines, with ties in any order.
pub fn expect_in_order(
    received: &[u32],
    queue_of: impl Fn(u32) -> u32,
    deadline_of: impl Fn(u32) -> u64,
) -> Result<()> {
    let mut latest = Vec::new();
    for &timer in received {
        let (queue, deadline) = (queue_of(timer) as usize, deadline_of(timer));
        latest.resize(latest.len().max(queue + 1), 0);
        ensure!(deadline >= latest[queue], "timer {timer} came after one with a later deadline");
        latest[queue] = deadline;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_repeated_or_unknown_timer_is_noticed() {
        assert!(expect_each_once(&[2, 0, 1], 3).is_ok());
        for wrong in [&[0, 1][..], &[0, 1, 1], &[0, 1, 3]] {
            assert!(expect_each_once(wrong, 3).is_err());
        }
    }

    #[test]
    fn order_is_checked_within_each_queue() {
        assert!(expect_in_order(&[1, 0, 3, 2], |timer| timer % 2, u64::from).is_ok());
        assert!(expect_in_order(&[1, 0, 3, 2], |_| 0, u64::from).is_err());
        assert!(expect_in_order(&[1, 0, 3, 2], |_| 0, |_| 7).is_ok());
    }
}
