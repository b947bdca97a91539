//! What a dead secondary leaves, and who clears it up.

use shmtimer::event::{Adapter, AdapterConfig, EventTimer};
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, AttachOptions, CallbackId, Client, CoreMap, Deadline, Error, Expiry, Lcore};
use shmtimer::{Lcores, SlotId, SlotKind, StopOutcome, TimerId};
use shmtimer_layout::format::Holder;
use shmtimer_layout::{Host, crash};

use crate::support::*;

fn polled(client: &Client) -> SlotId {
    client.find_or_alloc_slot("polled", SlotKind::Polled).unwrap()
}

fn poll(client: &Client) -> Vec<Expiry> {
    let mut fired = Vec::new();
    client.alt_manage(polled(client), Lcores::ALL, |expiry| fired.push(*expiry)).unwrap();
    fired
}

/// Takes an expiry from the polled slot, and lingers in its callback.
fn linger_in_a_poll() {
    let client = attach();
    client.alt_manage(polled(&client), Lcores::ALL, |_| linger()).unwrap();
}

#[test]
fn the_primary_frees_what_a_dead_process_owned_and_keeps_what_it_detached() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let calm = Census::of(&client);
    let mut child = scene.spawn(|| {
        let client = attach();
        let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
        subscription.fd().unwrap();
        let slot = client.served_slot().unwrap();
        let [_idle, pending, queued, running] = [(); 4].map(|()| client.timer().unwrap());
        client.alt_reset(slot, running.id(), Arm::periodic(MS)).unwrap();
        let _delivery = subscription.recv().unwrap();
        client.alt_reset(slot, pending.id(), Arm::after(HOUR)).unwrap();
        client.alt_reset(slot, queued.id(), Arm::now()).unwrap();
        eventually("it is queued", || {
            client.callback_stats(CallbackId::DEFAULT).unwrap().queued == 1
        });
        say(pending.id());
        say(client.arm_detached(slot, Arm::after(HOUR)).unwrap());
        linger();
    });
    let (owned, detached): (TimerId, TimerId) = (child.hear(), child.hear());
    assert_refused(client.subscribe(CallbackId::DEFAULT), &[&child.pid().to_string()]);

    child.kill();
    eventually("it is reclaimed", || Census::of(&client) == Census { timers: 1, armed: 1, ..calm });
    assert_eq!(client.stop(owned).unwrap(), StopOutcome::Stale);
    assert_eq!(client.stop(detached).unwrap(), StopOutcome::Cancelled);
    assert!(client.subscribe(CallbackId::DEFAULT).unwrap().try_recv().unwrap().is_none());
    assert_sound(&client);
}

#[test]
fn a_watchdog_fires_from_the_list_of_a_dead_process() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let mut child = scene.spawn(|| {
        send(&attach(), Arm::after(50 * MS).arg(7));
        die();
    });
    assert!(child.meets_trap());
    let expiry = receive(&client.subscribe(CallbackId::DEFAULT).unwrap());
    assert_eq!((expiry.arg(), expiry.is_redelivered()), (7, false));
    assert!(Deadline::now() >= expiry.deadline());
}

#[test]
fn a_process_restarted_at_once_on_its_lcore_meets_none_of_its_old_timers() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let (calm, mut dying) = (Census::of(&client), None);
    for life in 0..200 {
        let mut child = scene.spawn(|| {
            let cores = CoreMap::unpinned(Lcore::new(5).unwrap().into());
            let client = AttachOptions::new().lcores(cores).attach(&location()).unwrap();
            let (life, timer) = (hear(), client.timer().unwrap());
            let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
            let ticks = Arm::periodic(MS / 10).arg(life);
            client.alt_reset(client.served_slot().unwrap(), timer.id(), ticks).unwrap();
            for tick in 0.. {
                assert_eq!(receive(&subscription).arg(), life);
                if tick == 2 {
                    say("ready");
                }
            }
        });
        child.tell(life);
        // Its successor starts while it is still dying.
        dying.insert(child.ready()).doom();
    }
    eventually("the last is reclaimed", || Census::of(&client) == calm);
    assert_sound(&client);
}

#[test]
fn whoever_meets_a_dead_holders_lock_repairs_the_list_without_a_primary() {
    let (scene, client) = Scene::without_primary();
    client.arm_detached(polled(&client), Arm::now().arg(1)).unwrap();
    let mut child = scene.spawn(|| {
        let client = attach();
        let (slot, timer) = (polled(&client), client.timer().unwrap());
        crash::trap_after(3, die);
        client.alt_reset(slot, timer.id(), Arm::after(HOUR).on(LCORE_0)).unwrap();
    });
    assert!(child.meets_trap() && holds_a_lock(&client, &child));
    assert_eq!(recoveries(&client), 0);

    client.arm_detached(polled(&client), Arm::now().arg(2)).unwrap();
    assert_eq!(recoveries(&client), 1);
    assert_eq!(poll(&client).iter().map(Expiry::arg).collect::<Vec<_>>(), [1, 2]);
    assert_sound(&client);
}

#[test]
fn an_expiry_whose_poller_died_is_delivered_again_and_marked() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let timer = client.arm_detached(polled(&client), Arm::now()).unwrap();
    let mut child = scene.spawn(linger_in_a_poll).ready();
    assert_eq!(poll(&client), []);
    assert_eq!(client.stop(timer).unwrap(), StopOutcome::Running);

    child.kill();
    eventually("it is put back", || client.pending(timer).unwrap());
    let marks = || poll(&client).iter().map(Expiry::is_redelivered).collect::<Vec<_>>();
    assert_eq!(marks(), [true]);
    client.alt_reset(polled(&client), timer, Arm::now()).unwrap();
    assert_eq!(marks(), [false]);
}

#[test]
fn without_a_primary_a_dead_pollers_expiry_comes_back_when_anybody_attaches() {
    let (scene, client) = Scene::without_primary();
    let timer = client.arm_detached(polled(&client), Arm::now()).unwrap();
    scene.spawn(linger_in_a_poll).ready().kill();
    let fired = poll(&scene.attach());
    assert!(matches!(fired[..], [again] if again.timer() == timer && again.is_redelivered()));
}

#[test]
fn without_a_primary_a_timer_whose_runner_died_can_be_stopped_and_reset() {
    let (scene, client) = Scene::without_primary();
    let timer = client.arm_detached(polled(&client), Arm::now().arg(1)).unwrap();
    scene.spawn(linger_in_a_poll).ready().kill();
    client.alt_reset_sync(polled(&client), timer, Arm::now().arg(2)).unwrap();

    let mut child = scene.spawn(linger_in_a_poll).ready();
    let refusal = client.alt_reset(polled(&client), timer, Arm::now());
    assert!(matches!(refusal, Err(Error::Running { pid, .. }) if pid == child.pid()));
    child.kill();
    assert_eq!(client.stop_sync(timer).unwrap(), StopOutcome::Cancelled);
    assert_eq!(poll(&client), []);
}

#[test]
fn a_tick_whose_subscriber_died_goes_marked_to_the_next_and_later_ticks_do_not() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    client.arm_detached(client.served_slot().unwrap(), Arm::periodic(MS)).unwrap();
    let mut child = scene.spawn(|| {
        let subscription = attach().subscribe(CallbackId::DEFAULT).unwrap();
        let delivery = subscription.recv().unwrap();
        say(delivery.deadline().as_nanos());
        linger();
    });
    let cut_short = Deadline::from_nanos(child.hear());
    child.kill();

    let heir = client.subscribe(CallbackId::DEFAULT).unwrap();
    let (again, next) = (receive(&heir), receive(&heir));
    assert_eq!((again.deadline(), again.is_redelivered()), (cut_short, true));
    let following = cut_short.saturating_add(MS * (1 + again.missed() as u32));
    assert_eq!((next.deadline(), next.is_redelivered()), (following, false));
}

#[test]
fn a_default_lcore_has_none_of_a_dead_processs_timers_in_a_polled_slot() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let replay = client.find_or_alloc_slot("replay", SlotKind::CallerClock).unwrap();
    for slot in [client.plain_slot(), polled(&client), replay] {
        let mut child = scene.spawn(|| {
            let client = attach();
            client.arm_detached(SlotId::from_bits(hear()), Arm::at(Deadline::now())).unwrap();
            say(client.lcore().id());
            die();
        });
        child.tell(slot.to_bits());
        let left = Lcore::new(child.hear()).unwrap();
        assert!(child.meets_trap());
        eventually("it is reclaimed", || Census::of(&client).processes == 2);
        assert_ne!(scene.attach().lcore(), left);

        let heir = AttachOptions::new().lcores(CoreMap::unpinned(left.into()));
        let heir = heir.attach(&scene.location).unwrap();
        assert_eq!(heir.stop_all(slot, left, |_, _| {}).unwrap(), 1);
        drop(heir);
        assert_eq!(scene.attach().lcore(), left);
    }
}

#[test]
fn an_allocation_that_finds_the_pool_full_waits_for_a_dead_processs_timers() {
    let allocations: [fn(&Client) -> shmtimer::Result<()>; 5] = [
        |client| client.timer_array(8000).map(drop),
        |client| client.timer().map(drop),
        |client| client.detached_timer().map(drop),
        |client| client.arm_detached(client.plain_slot(), Arm::after(HOUR)).map(drop),
        |client| {
            let adapter = Adapter::create(client, "a", AdapterConfig::new(MS, HOUR, 1))?;
            adapter.start()?;
            let outcome = adapter.arm_tmo_tick_burst(&[EventTimer::new(1, 7)], 1000)?;
            assert_eq!((outcome.done, outcome.refusal), (1, None));
            Ok(())
        },
    ];
    for allocate in allocations {
        let (scene, client) = Scene::without_primary();
        let sweeper = scene.attach();
        let mut child = scene.spawn(|| {
            let client = attach();
            let _all = client.timer_array(client.capacity()).unwrap();
            say(client.engine().unwrap().me().0);
            linger();
        });
        let dead = Holder(child.hear());
        assert!(matches!(client.timer(), Err(Error::TimersFull { .. })));
        child.kill();
        // Another process has begun to reclaim it, and is slow.
        let engine = sweeper.engine().unwrap();
        assert!(engine.segment().tables.processes[dead.index()].tenancy.close(dead.0));
        eventually("its token is free", || engine.host().take_token(dead.index()));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(300 * MS);
                engine.host().return_token(dead.index());
            });
            allocate(&client).unwrap();
        });
    }
}
