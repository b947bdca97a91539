//! Spreading the threads that enter no lcore.

use std::collections::HashSet;
use std::thread;

use shmtimer::{Arm, AttachOptions, CoreMap, Error, Lcores};

use crate::support::*;

#[test]
fn threads_are_spread_over_the_lcores_and_keep_theirs() {
    let service = Service::start();
    let client = &AttachOptions::new().threads(3).attach(service.client.location()).unwrap();
    let arm_twice = || {
        let arm = || client.arm_detached(client.plain_slot(), Arm::now()).unwrap();
        let lists = [arm(), arm()].map(|timer| client.timer_info(timer).unwrap().unwrap().lcore);
        assert_eq!(lists, [Some(client.lcore()); 2]);
        client.lcore()
    };
    let on_a_thread = |_| thread::scope(|scope| scope.spawn(arm_twice).join().unwrap());
    let used: HashSet<_> = (0..3).map(on_a_thread).collect();
    assert_eq!((used.len(), used), (3, client.lcores().iter().collect()));
    assert_eq!(client.alt_manage(client.plain_slot(), client.lcores(), |_| {}).unwrap(), 6);
}

#[test]
fn a_number_of_threads_that_cannot_be_had_is_refused_and_keeps_no_lcore() {
    let service = Service::start();
    let attach = |options: AttachOptions| options.attach(service.client.location());
    let threads = |count| AttachOptions::new().threads(count);
    assert_fails!(attach(threads(0)), Error::Invalid(_));
    assert_fails!(attach(threads(129)), Error::Invalid(_));
    let cores = CoreMap::unpinned(Lcores::from_bits(1 << 9));
    assert_fails!(attach(threads(2).lcores(cores)), Error::Misuse(_));
    assert_fails!(attach(threads(124)), Error::LcoresFull);
    assert_eq!(attach(threads(123)).unwrap().lcores().iter().count(), 123);
}
