//! What every primary says and answers.

use std::sync::mpsc;

use shmtimer::messages::{Error, Message, Messenger, PING, SHUTDOWN};

use crate::support::*;

fn ping(messenger: &Messenger) -> usize {
    messenger.request(&Message::new(PING, b"").unwrap(), PATIENCE).unwrap().answered()
}

#[test]
fn each_primary_answers_a_ping_and_announces_its_shutdown() {
    let mut service = Service::start();
    let messenger = service.client.messenger().unwrap();
    let (tell, told) = mpsc::channel();
    messenger.register(SHUTDOWN, move |_, _| tell.send(()).unwrap()).unwrap();
    for _ in 0..2 {
        eventually(|| messenger.peers().unwrap() == 1);
        assert_eq!(ping(&messenger), 1);
        assert!(told.try_recv().is_err());

        service.stop_primary();
        told.recv_timeout(PATIENCE).unwrap();
        eventually(|| messenger.peers().unwrap() == 0);
        assert_fails!(messenger.send(&Message::new("anybody", b"").unwrap()), Error::NoPrimary);
        service.start_primary();
    }
}

#[test]
fn the_primary_s_request_reaches_every_client() {
    let service = Service::start();
    let _messengers = [service.client.clone(), service.attach()].map(|client| {
        let (messenger, id) = (client.messenger().unwrap(), client.lcore().id());
        messenger.register("lcore", move |_, request| request.reply(&[id]).unwrap()).unwrap();
        messenger
    });
    let primary = service.primary.as_ref().unwrap().messenger();
    let replies = primary.request(&Message::new("lcore", b"").unwrap(), PATIENCE).unwrap();
    let mut ids: Vec<_> = replies.answers.iter().map(|answer| answer.payload()[0]).collect();
    ids.sort_unstable();
    assert_eq!(ids, [0, 4]);
}
