//! The stream of expiries, and the sleep, timeout and interval futures.

use std::future::{pending, poll_fn, ready};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::net::UnixDatagram;
use std::pin::Pin;
use std::task::Poll;
use std::thread;
use std::time::{Duration, Instant};

use futures_core::Stream;
use shmtimer::event::{Adapter, AdapterConfig};
use shmtimer::tokio::{Expiries, Timers};
use shmtimer::{Arm, CallbackId, Deadline, Error, Lcores, MissedTicks, StopOutcome};
use shmtimer_primary::PrimaryOptions;
use tokio::runtime;
use tokio::task::JoinSet;

use crate::support::*;

/// Awaits `future`. It must be woken: the time-out gives it no last poll.
async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::select! {
        biased;
        () = tokio::time::sleep(PATIENCE) => panic!("it never completed"),
        output = future => output,
    }
}

async fn assert_pending(future: &mut (impl Future + Unpin)) {
    assert!(poll_fn(|cx| Poll::Ready(Pin::new(&mut *future).poll(cx).is_pending())).await);
}

async fn item<S: Stream + Unpin>(stream: &mut S) -> S::Item {
    soon(poll_fn(|cx| Pin::new(&mut *stream).poll_next(cx))).await.unwrap()
}

fn start() -> (Service, Timers) {
    let service = Service::start();
    let timers = Timers::new(&service.client).unwrap();
    (service, timers)
}

#[tokio::test]
async fn the_stream_yields_each_expiry_finished() {
    let service = Service::start();
    (0..1000).for_each(|n| _ = service.serve(at(n)));
    let mut expiries = Expiries::new(service.subscribe()).unwrap();
    for n in 0..1000 {
        let expiry = item(&mut expiries).await.unwrap();
        assert_eq!(expiry.arg(), n);
        assert_eq!(service.client.deadline(expiry.timer()).unwrap(), None);
    }
    assert_pending(&mut Box::pin(expiries.recv())).await;
    let timer = service.serve(Arm::after(MS));
    let task = tokio::spawn(async move { (expiries.recv().await, expiries.into_inner()) });
    let (expiry, subscription) = soon(task).await.unwrap();
    assert_eq!(expiry.unwrap().timer(), timer);
    assert_eq!(service.client.stop(timer).unwrap(), StopOutcome::NotPending);
    assert!(subscription.try_recv().unwrap().is_none());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn a_thousand_sleeps_on_several_threads_all_end_and_none_early() {
    let (service, timers) = start();
    let mut tasks = JoinSet::new();
    for delay in (0..1000).map(|n| Duration::from_micros(n * 20)) {
        let (start, sleep) = (Instant::now(), timers.sleep(delay));
        tasks.spawn(async move {
            sleep.await.unwrap();
            assert!(start.elapsed() >= delay);
        });
    }
    soon(tasks.join_all()).await;
    assert_eq!(service.spare_timers(), service.client.capacity());
}

#[tokio::test]
async fn dropping_a_future_frees_its_timer_whether_pending_or_queued() {
    let (service, timers) = start();
    let (mut sleep, mut queued) = (timers.sleep(Duration::MAX), timers.sleep(Duration::ZERO));
    let mut timeout = Box::pin(timers.timeout(HOUR, pending::<()>()));
    let mut interval = timers.interval(HOUR).unwrap();
    assert_pending(&mut sleep).await;
    assert_pending(&mut queued).await;
    assert_pending(&mut timeout).await;
    assert_pending(&mut Box::pin(interval.tick())).await;
    let callback = service.client.find_callback("tokio.0").unwrap().unwrap();
    let waiting = || service.client.callback_stats(callback).unwrap().queued;
    eventually(|| waiting() == 1);
    assert_eq!(service.spare_timers(), service.client.capacity() - 4);

    drop((sleep, queued, timeout, interval));
    assert_eq!(service.spare_timers(), service.client.capacity());
    let slot = service.client.served_slot().unwrap();
    assert_eq!((service.client.stats(slot, Lcores::ALL).unwrap().waiting, waiting()), (0, 0));
}

#[tokio::test]
async fn a_reset_moves_a_sleep_that_is_new_pending_or_complete() {
    let (_service, timers) = start();
    let mut sleep = timers.sleep(Duration::ZERO);
    for _ in 0..2 {
        sleep.reset(Instant::now() + HOUR).unwrap();
        assert_pending(&mut sleep).await;
        let due = Deadline::now().saturating_add(5 * MS);
        sleep.reset(due).unwrap();
        soon(&mut sleep).await.unwrap();
        assert!(sleep.deadline() == due && Deadline::now() >= due);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_reset_that_races_the_expiry_neither_fails_nor_lets_it_through() {
    let (service, timers) = start();
    let mut sleeps: Vec<_> = (0..200).map(|_| timers.sleep(HOUR)).collect();
    for _ in 0..300 {
        let due = Deadline::now().saturating_add(2 * MS);
        for (sleep, nanos) in sleeps.iter_mut().zip(0..) {
            assert_pending(sleep).await;
            sleep.reset(due.saturating_add(Duration::from_nanos(nanos))).unwrap();
        }
        // Once the first has fired, the task is working through the rest.
        soon(&mut sleeps[0]).await.unwrap();
        for sleep in &mut sleeps {
            sleep.reset(Instant::now() + HOUR).unwrap();
        }
    }
    drop(sleeps);
    assert_eq!(service.spare_timers(), service.client.capacity());
}

#[tokio::test]
async fn a_timeout_gives_the_output_or_nothing() {
    let (_service, timers) = start();
    assert_eq!(timers.timeout(Duration::ZERO, ready(7)).await.unwrap(), Some(7));
    let answered = tokio::spawn(timers.timeout(HOUR, timers.sleep(MS)));
    assert!(matches!(soon(answered).await.unwrap(), Ok(Some(Ok(())))));
    let start = Instant::now();
    assert_eq!(soon(timers.timeout(5 * MS, pending::<()>())).await.unwrap(), None);
    assert!(start.elapsed() >= 5 * MS);
}

#[tokio::test]
async fn an_interval_follows_its_policy_when_the_caller_is_late() {
    let (_service, timers) = start();
    assert_fails!(timers.interval(Duration::ZERO), Error::Misuse(_));
    for policy in [MissedTicks::Skip, MissedTicks::CatchUp(HOUR), MissedTicks::Delay] {
        let mut interval = timers.interval(2 * MS).unwrap().missed_ticks(policy);
        thread::sleep(22 * MS);
        let resumed = Deadline::now();
        let late = soon(interval.tick()).await.unwrap();
        let following = item(&mut interval).await.unwrap().deadline();
        let in_phase = late.deadline().saturating_add(2 * MS * (1 + late.missed() as u32));
        assert!(Deadline::now() >= following);
        match policy {
            MissedTicks::Skip => assert!(late.missed() >= 10 && following == in_phase),
            MissedTicks::Delay => {
                assert!(late.missed() >= 10 && following >= resumed.saturating_add(2 * MS))
            }
            _ => assert!(late.missed() == 0 && following == in_phase),
        }
    }
}

#[tokio::test]
async fn futures_and_streams_go_on_across_a_restart_of_the_primary() {
    let (mut service, timers) = start();
    let mut expiries = Expiries::new(service.subscribe()).unwrap();
    let mut interval = timers.interval(MS).unwrap();
    soon(interval.tick()).await.unwrap();

    service.stop_primary();
    let (sleep, timer) = (tokio::spawn(timers.sleep(MS)), service.serve(Arm::now()));
    tokio::time::sleep(10 * MS).await;
    assert!(!sleep.is_finished());
    service.start_primary();
    soon(sleep).await.unwrap().unwrap();
    for _ in 0..2 {
        soon(interval.tick()).await.unwrap();
    }
    assert_eq!(soon(expiries.recv()).await.unwrap().timer(), timer);
}

#[tokio::test]
async fn a_full_segment_fails_only_the_future_that_finds_it_so() {
    let service = Service::with(PrimaryOptions::new().max_timers(1));
    let timers = Timers::new(&service.client).unwrap();
    let mut first = timers.sleep(5 * MS);
    assert_pending(&mut first).await;
    assert_fails!(timers.sleep(MS).await, Error::TimersFull { .. });
    soon(first).await.unwrap();
    soon(timers.sleep(MS)).await.unwrap();
}

#[tokio::test]
async fn the_subscription_and_the_task_end_with_the_last_future() {
    let (service, timers) = start();
    let sleep = timers.sleep(MS);
    drop(timers);
    assert_fails!(Timers::new(&service.client), Error::Subscribed { .. });
    soon(sleep).await.unwrap();
    // More rounds than there are callback IDs.
    (0..600).for_each(|_| drop(Timers::new(&service.client).unwrap()));
    soon(async {
        while runtime::Handle::current().metrics().num_alive_tasks() > 0 {
            tokio::task::yield_now().await;
        }
    })
    .await;
}

#[test]
fn a_sleep_whose_runtime_shuts_down_is_woken_with_an_error() {
    let runtime = || runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (first, second) = (runtime(), runtime());
    let (_service, timers) = first.block_on(async { start() });
    let sleep = second.spawn(timers.sleep(HOUR));
    second.block_on(tokio::task::yield_now());
    drop(first);
    assert_fails!(second.block_on(soon(sleep)).unwrap(), Error::Misuse(_));
}

#[tokio::test]
async fn the_stream_of_an_adapter_ends_with_it() {
    let service = Service::start();
    let adapter = Adapter::create(&service.client, "a", AdapterConfig::new(MS, HOUR, 1)).unwrap();
    let mut events = Expiries::new(adapter.subscribe().unwrap()).unwrap();
    adapter.free().unwrap();
    assert!(soon(poll_fn(|cx| Pin::new(&mut events).poll_next(cx))).await.is_none());
}

/// Whether another task gets a turn while `step`, which is always ready, is awaited in a loop.
async fn yields(mut step: impl AsyncFnMut()) -> bool {
    let other = tokio::spawn(async {});
    for _ in 0..1000 {
        step().await;
    }
    other.is_finished()
}

#[tokio::test]
async fn a_loop_over_futures_that_are_ready_at_once_lets_other_tasks_run() {
    let (service, timers) = start();
    let mut fired = timers.sleep(MS);
    soon(&mut fired).await.unwrap();
    assert!(yields(async || (&mut fired).await.unwrap()).await);

    let _all: Vec<_> = std::iter::from_fn(|| service.client.timer().ok()).collect();
    assert!(yields(async || assert!(timers.sleep(MS).await.is_err())).await);
    assert!(yields(async || assert!(timers.timeout(MS, pending::<()>()).await.is_err())).await);
    let mut interval = timers.interval(MS).unwrap();
    assert!(yields(async || assert!(interval.tick().await.is_err())).await);
}

#[tokio::test]
async fn a_future_that_always_uses_up_the_budget_still_times_out() {
    let ((_service, timers), free) = (start(), tokio::sync::Semaphore::new(1));
    let greedy = async {
        loop {
            drop(free.acquire().await);
        }
    };
    assert!(soon(timers.timeout(MS, greedy)).await.unwrap().is_none());
}

#[tokio::test]
async fn a_stream_whose_descriptor_is_replaced_fails_and_leaves_the_replacement_alone() {
    let service = Service::start();
    let subscription = service.subscribe();
    let number = subscription.fd().unwrap().as_raw_fd();
    let mut expiries = Expiries::new(subscription).unwrap();
    let (theirs, other_end) = UnixDatagram::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    // SAFETY: the number is taken from under the subscription, which is what is being tested.
    let theirs = unsafe { UnixDatagram::from_raw_fd(libc::dup2(theirs.as_raw_fd(), number)) };
    let theirs = tokio::net::UnixDatagram::from_std(theirs).unwrap();

    assert_fails!(soon(expiries.recv()).await, Error::Io { .. });
    drop(expiries);
    other_end.send(b"x").unwrap();
    assert_eq!(soon(theirs.recv(&mut [0])).await.unwrap(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_held_delivery_lasts_across_an_await_and_comes_again_if_its_task_is_cancelled() {
    let service = Service::start();
    let (mut expiries, timer) = (Expiries::new(service.subscribe()).unwrap(), service.serve(at(7)));
    let delivery = soon(expiries.recv_held()).await.unwrap();
    let task = tokio::spawn(async move {
        pending::<()>().await;
        delivery.finish();
    });
    assert_pending(&mut Box::pin(expiries.recv_held())).await;
    assert_eq!(service.client.stop(timer).unwrap(), StopOutcome::Running);
    task.abort();

    let delivery = soon(expiries.recv_held()).await.unwrap();
    assert_eq!((delivery.arg(), delivery.attempt()), (7, 2));
    let task = tokio::spawn(async move {
        tokio::task::yield_now().await;
        delivery.finish();
    });
    soon(task).await.unwrap();
    assert_eq!(service.client.stop(timer).unwrap(), StopOutcome::NotPending);
}

#[tokio::test]
async fn tasks_share_the_work_and_take_over_from_one_that_is_cancelled_or_never_looks() {
    let service = Service::start();
    let _deaf = Expiries::new(service.share()).unwrap();
    let (sender, mut results) = tokio::sync::mpsc::unbounded_channel();
    let consume = |name: u64| {
        let subscription = service.attach().subscribe_shared(CallbackId::DEFAULT).unwrap();
        let (mut expiries, sender) = (Expiries::new(subscription).unwrap(), sender.clone());
        tokio::spawn(async move {
            loop {
                let delivery = expiries.recv_held().await.unwrap();
                sender.send((name, delivery.arg(), delivery.attempt())).unwrap();
                if (delivery.arg(), delivery.attempt()) == (99, 1) {
                    pending::<()>().await;
                }
                delivery.finish();
            }
        })
    };
    let (tasks, mut counts) = ([0, 1, 2].map(consume), [0; 3]);
    for arg in 0..24 {
        service.serve(at(arg));
        let (name, got, attempt) = soon(results.recv()).await.unwrap();
        assert_eq!((got, attempt), (arg, 1));
        counts[name as usize] += 1;
    }
    assert!(!counts.contains(&0), "{counts:?}");

    service.serve(at(99));
    let (stuck, ..) = soon(results.recv()).await.unwrap();
    tasks[stuck as usize].abort();
    let (heir, arg, attempt) = soon(results.recv()).await.unwrap();
    assert_eq!((heir == stuck, arg, attempt), (false, 99, 2));
}
