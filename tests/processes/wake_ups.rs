//! A subscription's descriptor becomes readable, whatever either side has done to itself.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use shmtimer::event::{Adapter, AdapterConfig};
use shmtimer::{Arm, CallbackId, Error, Subscription};
use shmtimer_linux::Paths;

use crate::support::habits::*;
use crate::support::*;

fn subscribe() -> Subscription {
    attach().subscribe(CallbackId::DEFAULT).unwrap()
}

/// Deletes all but the segment, as a cleaner of temporary files might.
fn delete_sockets(scene: &Scene) {
    let files = fs::read_dir(scene.location.dir()).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|file| *file != scene.location.segment_path()).for_each(|file| {
        fs::remove_file(file).unwrap();
    });
}

/// The abstract names of this process's sockets.
fn own_socket_names() -> Vec<String> {
    let fds = fs::read_dir("/proc/self/fd").unwrap().flatten();
    let open = Vec::from_iter(fds.flat_map(|fd| fd.path().read_link()));
    let table = fs::read_to_string("/proc/self/net/unix").unwrap();
    let own = table.lines().filter_map(|line| match Vec::from_iter(line.split_whitespace())[..] {
        [.., inode, name] if open.contains(&format!("socket:[{inode}]").into()) => {
            name.strip_prefix('@').map(str::to_owned)
        }
        _ => None,
    });
    own.collect()
}

/// Says each argument that it gets through its descriptor, and then how many threads it has.
fn report_expiries() {
    let subscription = subscribe();
    settle(&subscription);
    say("ready");
    loop {
        if is_readable(&subscription, PATIENCE) {
            while let Some(arg) = subscription.try_recv().unwrap().map(|delivery| delivery.arg()) {
                settle(&subscription);
                say(arg);
                say(threads());
            }
        }
    }
}

#[test]
fn deleted_files_and_a_restart_lose_no_wake_up_and_it_takes_no_thread() {
    let scene = Scene::new();
    let (mut primary, client) = (scene.spawn(serve).ready(), scene.attach());
    let mut subscriber = scene.spawn(report_expiries).ready();
    for round in 0..3 {
        delete_sockets(&scene);
        send(&client, Arm::now().arg(round));
        assert_eq!((subscriber.hear(), subscriber.hear()), (round, 1));
        primary.kill();
        primary = scene.spawn(serve).ready();
    }
}

#[test]
fn a_descriptor_can_be_had_once_the_whole_directory_is_gone() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    fs::remove_dir_all(scene.location.dir()).unwrap();
    assert_wakes(&client.subscribe(CallbackId::DEFAULT).unwrap());
}

#[test]
#[ignore = "needs root"]
fn either_side_may_give_up_root_or_its_root_directory_before_or_after() {
    for (embedded, asks_first) in [(true, true), (true, false), (false, true), (false, false)] {
        for habit in ["setuid", "chroot", "both and close"] {
            let scene = Scene::new();
            let _primary = (!embedded).then(|| scene.primary());
            let mut child = scene.spawn(|| {
                let _primary = hear::<bool>().then(|| options().start(&location()).unwrap());
                let subscription = subscribe();
                if hear() {
                    subscription.fd().unwrap();
                }
                let habit: String = hear();
                if habit != "setuid" {
                    enter_jail();
                }
                if habit != "chroot" {
                    give_up_root();
                }
                if habit.ends_with("close") {
                    close_all();
                }
                assert_wakes(&subscription);
            });
            child.tell(format_args!("{embedded}\n{asks_first}\n{habit}"));
            child.finish();
        }
    }
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn it_follows_a_primary_from_one_network_namespace_to_another_with_no_files() {
    let scene = Scene::new();
    let (mut primary, client) = (scene.spawn(serve).ready(), scene.attach());
    let mut subscriber = scene.spawn(report_expiries).ready();
    for elsewhere in [true, true, false, true] {
        primary.kill();
        let flags: &[_] = if elsewhere { &["--net"] } else { &[] };
        primary = scene.spawn_unshared(flags, serve).ready();
        delete_sockets(&scene);
        for round in 0..3 {
            send(&client, Arm::now().arg(round));
            assert_eq!((subscriber.hear(), subscriber.hear()), (round, 1 + elsewhere as usize));
        }
    }
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn a_jailed_subscriber_in_its_own_network_namespace_is_woken() {
    let scene = Scene::new();
    let _primary = scene.primary();
    let child = scene.spawn_unshared(&["--net"], || {
        let (early, client) = (subscribe(), attach());
        let late = client.subscribe(client.register_callback("late").unwrap()).unwrap();
        early.fd().unwrap();
        fs::remove_dir_all(location().dir()).unwrap();
        enter_jail();
        give_up_root();
        assert_wakes(&early);
        assert_wakes(&late);
    });
    child.finish();
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn a_third_process_in_another_network_namespace_wakes_each_descriptor_that_it_should() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let adapter = Adapter::create(&client, "a", AdapterConfig::new(MS, HOUR, 1)).unwrap();
    let (events, other) = (adapter.subscribe().unwrap(), client.subscribe(CallbackId::DEFAULT));
    let other = other.unwrap();
    [&events, &other].into_iter().for_each(settle);
    delete_sockets(&scene);
    let freer = || Adapter::lookup(&attach(), "a").unwrap().unwrap().free().unwrap();
    scene.spawn_unshared(&["--net"], freer).finish();
    // The other looks first, and must not take the wake-up with it.
    settle(&other);
    assert!(is_readable(&events, PATIENCE / 6));
    assert!(matches!(events.try_recv(), Err(Error::StaleSlot)));
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn a_socket_of_the_same_name_in_the_primarys_namespace_takes_no_wake_up() {
    let scene = Scene::new();
    let (mut primary, client) = (scene.spawn(serve).ready(), scene.attach());
    let mut subscriber = scene.spawn(|| {
        let subscription = subscribe();
        settle(&subscription);
        say(own_socket_names().join(" "));
        assert_eq!(await_through_descriptor(&subscription), 7);
    });
    let names: String = subscriber.hear();
    primary.kill();
    let mut primary = scene.spawn_unshared(&["--net"], || {
        let bind = |name| UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?);
        let _namesake = bind(hear::<String>()).unwrap();
        serve();
    });
    primary.tell(names);
    let _primary = primary.ready();
    send(&client, Arm::now().arg(7));
    subscriber.finish();
}

#[test]
fn a_stranger_can_neither_wake_a_subscriber_nor_take_its_next_name() {
    let scene = Scene::new();
    let _primary = scene.primary();
    let child = scene.spawn(|| {
        let (client, stranger) = (attach(), UnixDatagram::unbound().unwrap());
        stranger.set_nonblocking(true).unwrap();
        let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
        settle(&subscription);
        let [name] = &own_socket_names()[..] else { panic!("it should have one socket") };
        let address = SocketAddr::from_abstract_name(name).unwrap();
        (0..2000).for_each(|_| drop(stranger.send_to_addr(&[0; 4], &address)));
        assert!(!is_readable(&subscription, 20 * MS));
        assert_wakes(&subscription);

        drop(subscription);
        let _squatter = UnixDatagram::bind_addr(&address).unwrap();
        assert_wakes(&client.subscribe(CallbackId::DEFAULT).unwrap());
    });
    child.finish();
}

#[test]
fn a_primary_with_a_full_socket_and_no_descriptor_to_spare_wakes_everybody() {
    let scene = Scene::new();
    let primary = scene.spawn(|| {
        let _primary = options().start(&location()).unwrap();
        set_limit(libc::RLIMIT_NOFILE, 3);
        linger();
    });
    let _primary = primary.ready();
    let child = scene.spawn(|| {
        let client = attach();
        // More unread datagrams than one socket may have sent.
        let subscriptions = Vec::from_iter((0..400).map(|n| {
            let callback = client.register_callback(&n.to_string()).unwrap();
            let subscription = client.subscribe(callback).unwrap();
            subscription.fd().unwrap();
            subscription
        }));
        // So many also fit in an epoll that is inside another.
        let [inner, outer] = [(); 2].map(|()| Epoll::new(EpollCreateFlags::empty()).unwrap());
        let interest = EpollEvent::new(EpollFlags::EPOLLIN, 0);
        outer.add(&inner.0, interest).unwrap();
        subscriptions.iter().for_each(|it| inner.add(it.fd().unwrap(), interest).unwrap());
        subscriptions.iter().for_each(|it| send(&client, Arm::now().callback(it.callback())));
        assert!(subscriptions.iter().all(|subscription| is_readable(subscription, PATIENCE / 6)));
        subscriptions.iter().for_each(|it| assert_eq!(await_through_descriptor(it), 0));
    });
    child.finish();
}

#[test]
fn a_primary_that_can_reach_nobody_wakes_them_once_it_can() {
    let scene = Scene::new();
    let primary = scene.spawn(|| {
        let _primary = options().start(&location()).unwrap();
        let limit = set_limit(libc::RLIMIT_NOFILE, 3);
        close_all();
        linger();
        set_limit(libc::RLIMIT_NOFILE, limit);
        linger();
    });
    let (mut primary, client) = (primary.ready(), scene.attach());
    let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
    settle(&subscription);
    send(&client, Arm::now().arg(7));
    eventually("it is queued", || client.callback_stats(CallbackId::DEFAULT).unwrap().queued == 1);
    std::thread::sleep(20 * MS);
    primary.tell("go on");
    assert_eq!(await_through_descriptor(&subscription), 7);
}

#[test]
fn at_every_limit_on_open_files_a_descriptor_works_or_is_refused_with_the_cure() {
    let scene = Scene::new();
    let _primary = scene.primary();
    let child = scene.spawn(|| {
        let mut worked = false;
        for limit in 3..12 {
            set_limit(libc::RLIMIT_NOFILE, limit);
            let subscribe = || {
                let subscription =
                    shmtimer::Client::attach(&location())?.subscribe(CallbackId::DEFAULT)?;
                subscription.fd()?;
                Ok::<_, Error>(subscription)
            };
            let outcome = subscribe();
            worked = outcome.is_ok();
            match outcome {
                Ok(subscription) => assert_wakes(&subscription),
                refusal => assert_refused(refusal, &["ulimit -n"]),
            }
        }
        assert!(worked);
    });
    child.finish();
}
