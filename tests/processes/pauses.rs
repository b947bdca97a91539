//! A paused process is never robbed, and delays nobody.

use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, AttachOptions, CallbackId, Client, Lcore, StopOutcome};
use shmtimer_layout::crash;

use crate::support::*;

#[test]
fn a_list_that_a_paused_process_has_locked_is_never_taken_and_its_timers_still_fire() {
    let (scene, client) = Scene::without_primary();
    let impatient = AttachOptions::new().lock_timeout(50 * MS).attach(&scene.location).unwrap();
    let mut child = scene.spawn(|| {
        let client = attach();
        let slot = client.served_slot().unwrap();
        send(&client, Arm::now().arg(1));
        say(client.lcore().id());
        crash::trap_after(3, pause);
        client.arm_detached(slot, Arm::now().arg(2)).unwrap();
    });
    let locked = Lcore::new(child.hear()).unwrap();
    assert!(child.meets_trap() && holds_a_lock(&client, &child));

    let _primary = scene.primary();
    impatient
        .arm_detached(client.served_slot().unwrap(), Arm::after(MS).arg(3).on(locked))
        .unwrap();
    let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
    let mut args = [(); 2].map(|()| receive(&subscription).arg());
    args.sort_unstable();
    assert!(args == [1, 3] && holds_a_lock(&client, &child));

    child.resume();
    child.finish();
    assert_eq!(receive(&subscription).arg(), 2);
    assert_eq!(recoveries(&client), 0);
    assert_sound(&client);
}

#[test]
fn a_process_paused_at_any_write_of_arm_or_cancel_delays_no_other_list_and_goes_on_intact() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let (slot, subscription) =
        (client.served_slot().unwrap(), client.subscribe(CallbackId::DEFAULT).unwrap());
    let (mut inside_a_lock, timer) = (0, client.timer().unwrap());
    for writes in 0.. {
        let mut child = scene.spawn(|| {
            let client = attach();
            let (slot, timer) = (client.served_slot().unwrap(), client.timer().unwrap());
            crash::trap_after(hear(), pause);
            client.alt_reset(slot, timer.id(), Arm::after(HOUR)).unwrap();
            assert_eq!(client.stop(timer.id()).unwrap(), StopOutcome::Cancelled);
            client.arm_detached(slot, Arm::now().arg(2).free_on_delivery()).unwrap();
            crash::disarm();
        });
        child.tell(writes);
        if !child.meets_trap() {
            break;
        }
        inside_a_lock += u32::from(holds_a_lock(&client, &child));
        client.alt_reset(slot, timer.id(), Arm::now().arg(1)).unwrap();
        // Paused after its last arm took effect, the child may get in first.
        let first = receive(&subscription).arg();
        let overtaken = (first == 2).then(|| receive(&subscription).arg());
        child.resume();
        child.finish();
        assert_eq!(first + overtaken.unwrap_or_else(|| receive(&subscription).arg()), 3);
    }
    assert!(inside_a_lock > 0);
    assert_eq!(recoveries(&client), 0);
    assert_sound(&client);
}

#[test]
fn a_consumer_paused_with_its_queue_locked_loses_nothing_and_delays_no_other_queue() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    send(&client, Arm::now().arg(0));
    eventually("it is queued", || client.callback_stats(CallbackId::DEFAULT).unwrap().queued == 1);
    let mut child = scene.spawn(|| {
        let subscription = attach().subscribe(CallbackId::DEFAULT).unwrap();
        crash::trap_after(2, pause);
        let mut args: Vec<_> = (0..1000).map(|_| receive(&subscription).arg()).collect();
        args.sort_unstable();
        assert!(args.into_iter().eq(0..1000));
        assert!(subscription.try_recv().unwrap().is_none());
    });
    assert!(child.meets_trap() && holds_a_lock(&client, &child));

    // These share a list with the echo, and come due before it.
    let cancelled = client.arm_detached(client.served_slot().unwrap(), Arm::now()).unwrap();
    (1..1000).for_each(|arg| send(&client, Arm::now().arg(arg)));
    assert_served(&client);
    assert_eq!(client.stop(cancelled).unwrap(), StopOutcome::Cancelled);

    child.resume();
    child.finish();
    assert_eq!(recoveries(&client), 0);
    assert_sound(&client);
}

#[test]
fn a_paused_primary_is_not_replaced_and_catches_up_when_resumed() {
    let scene = Scene::new();
    let mut primary = scene.spawn(serve).ready();
    let client = scene.attach();
    primary.pause();
    assert!(client.has_primary().unwrap());
    assert_refused(options().start(&scene.location), &["already running"]);
    send(&client, Arm::now().arg(7));
    primary.resume();
    assert_eq!(receive(&client.subscribe(CallbackId::DEFAULT).unwrap()).arg(), 7);
}

/// Starts a process that pauses with the default slot's list for lcore 0 locked.
fn block_lcore_0(scene: &Scene, client: &Client) -> Child {
    let mut blocker = scene.spawn(|| {
        let client = attach();
        let (slot, timer) = (client.served_slot().unwrap(), client.timer().unwrap());
        crash::trap_after(3, pause);
        client.alt_reset(slot, timer.id(), Arm::after(HOUR).on(LCORE_0)).unwrap();
    });
    assert!(blocker.meets_trap() && holds_a_lock(client, &blocker));
    blocker
}

#[test]
fn an_heir_takes_over_at_once_and_meets_no_timer_even_if_a_paused_process_has_their_list() {
    let endings: [fn(Child); 2] = [|mut owner| owner.kill(), Child::release];
    for end in endings {
        let (scene, client) = Scene::without_primary();
        let impatient = AttachOptions::new().lock_timeout(MS).attach(&scene.location).unwrap();
        let owner = scene.spawn(|| {
            let client = attach();
            let (slot, timer) = (client.served_slot().unwrap(), client.timer().unwrap().into_id());
            client.alt_reset(slot, timer, Arm::now().on(LCORE_0)).unwrap();
            client
                .engine()
                .unwrap()
                .queues()
                .subscribe(shmtimer_layout::format::CallbackId::DEFAULT)
                .unwrap();
            linger();
        });
        let (owner, mut blocker) = (owner.ready(), block_lcore_0(&scene, &client));
        end(owner);
        let heir = impatient.subscribe(CallbackId::DEFAULT).unwrap();

        blocker.resume();
        blocker.finish();
        let _primary = scene.primary();
        assert_served(&client);
        assert!(heir.try_recv().unwrap().is_none());
        assert_eq!(Census::of(&client).timers, 0);
    }
}

#[test]
fn a_timer_that_is_dropped_while_a_paused_process_has_its_list_is_freed() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let slot = client.served_slot().unwrap();
    let armings = [Arm::after(HOUR), Arm::periodic(MS), Arm::now(), Arm::periodic(HOUR)];
    let timers = armings.map(|arm| {
        let timer = client.timer().unwrap();
        client.alt_reset(slot, timer.id(), arm).unwrap();
        timer
    });
    let (ids, mut blocker) =
        (timers.each_ref().map(|timer| timer.id()), block_lcore_0(&scene, &client));
    drop(timers);
    assert_eq!(ids.map(|id| client.stop(id).unwrap()), [StopOutcome::Stale; 4]);

    blocker.resume();
    blocker.finish();
    let segment = client.engine().unwrap().segment();
    eventually("their records are free", || segment.free_records.count() == 0);
    assert!(client.subscribe(CallbackId::DEFAULT).unwrap().try_recv().unwrap().is_none());
    assert_sound(&client);
}

#[test]
fn an_expiry_that_cannot_be_put_back_yet_does_not_keep_a_new_subscriber_out() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    send(&client, Arm::now().arg(7));
    let first = scene.spawn(|| {
        let subscription = attach().subscribe(CallbackId::DEFAULT).unwrap();
        let _delivery = subscription.recv().unwrap();
        linger();
    });
    let (mut first, mut blocker) = (first.ready(), block_lcore_0(&scene, &client));
    first.kill();
    let heir = client.subscribe(CallbackId::DEFAULT).unwrap();
    blocker.resume();
    let again = receive(&heir);
    assert_eq!((again.arg(), again.is_redelivered()), (7, true));
}
