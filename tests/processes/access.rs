//! Real other users, against the segment and its socket.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
use nix::sys::stat::{Mode, umask};
use nix::sys::{prctl, signal::Signal};
use nix::unistd::{Gid, Uid, setgid, setgroups, setuid};
use shmtimer::messages::{Message, PING};
use shmtimer::{Arm, CallbackId, Client};
use shmtimer_linux::Paths;

use crate::support::*;

// Users and a group that need no entry in /etc/passwd. Each user's own group has its number.
const OWNER: u32 = 61_001;
const MEMBER: u32 = 61_002;
const STRANGER: u32 = 61_003;
const GROUP: u32 = 61_000;

/// A scene in which, as in `/dev/shm`, anybody may make a directory.
fn public_scene() -> Scene {
    let scene = Scene::new();
    fs::set_permissions(scene.location.runtime_dir(), Permissions::from_mode(0o1777)).unwrap();
    scene
}

/// In a child: gives up root. With a umask of zero, no mode is narrowed by luck.
fn become_user(user: u32) {
    let groups = [Gid::from_raw(GROUP)];
    setgroups(if user == STRANGER { &[] } else { &groups }).unwrap();
    setgid(Gid::from_raw(user)).unwrap();
    setuid(Uid::from_raw(user)).unwrap();
    umask(Mode::empty());
    // A change of user clears it.
    prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
}

fn reach(path: &Path, kind: SockType) -> io::Result<()> {
    let socket = socket(AddressFamily::Unix, kind, SockFlag::SOCK_CLOEXEC, None)?;
    Ok(connect(socket.as_raw_fd(), &UnixAddr::new(path)?)?)
}

/// Uses the segment, the messages socket and a subscription's socket, and lingers with the last.
fn use_everything() {
    become_user(hear());
    let client = attach();
    let (messenger, ping) = (client.messenger().unwrap(), Message::new(PING, b"").unwrap());
    eventually("the primary answers", || {
        messenger.request(&ping, PATIENCE).is_ok_and(|replies| replies.answered() == 1)
    });
    let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
    let mut readable = [PollFd::new(subscription.fd().unwrap(), PollFlags::POLLIN)];
    send(&client, Arm::now().arg(7));
    assert_eq!(poll(&mut readable, PollTimeout::try_from(PATIENCE).unwrap()), Ok(1));
    assert_eq!(receive(&subscription).arg(), 7);
    linger();
}

/// Starts a process that uses everything as `insider`, and shows that `outsider` can use nothing.
fn assert_admits_only(scene: &Scene, insider: u32, outsider: u32) {
    let mut inside = scene.spawn(use_everything);
    inside.tell(insider);
    let inside = inside.ready();
    let mut outside = scene.spawn(|| {
        let (dir, segment) = (location().dir().to_owned(), location().segment_path());
        let doors = || {
            [File::open(&segment).map(drop), reach(&dir.join("messages"), SockType::SeqPacket)]
                .map(|door| door.map_err(|error| error.kind()))
        };
        assert_eq!(doors(), [Ok(()); 2]);
        become_user(hear());
        assert_eq!(doors(), [Err(ErrorKind::PermissionDenied); 2]);
        let parts = [
            "no permission",
            segment.to_str().unwrap(),
            "--group",
            "user 61001, group 6100",
            "mode ",
        ];
        assert_refused(Client::attach(&location()), &parts);
        assert_refused(options().start(&location()), &[&format!("belongs to user {OWNER}")]);
    });
    outside.tell(outsider);
    outside.finish();
    // Should the directory ever be opened up, each file still guards itself.
    for file in fs::read_dir(scene.location.dir()).unwrap().map(Result::unwrap) {
        let shut_out = if insider == OWNER { 0o077 } else { 0o007 };
        assert_eq!(file.metadata().unwrap().permissions().mode() & shut_out, 0, "{file:?}");
    }
    inside.release();
}

fn serve_as_owner() {
    become_user(OWNER);
    serve();
}

fn serve_the_group() {
    become_user(OWNER);
    let _primary = options().group(GROUP).start(&location()).unwrap();
    linger();
}

#[test]
#[ignore = "needs root"]
fn by_default_only_the_owner_is_admitted() {
    let scene = public_scene();
    let _primary = scene.spawn(serve_as_owner).ready();
    assert_admits_only(&scene, OWNER, MEMBER);
}

#[test]
#[ignore = "needs root"]
fn a_group_admits_its_members_alone_and_still_does_after_adoption() {
    let scene = public_scene();
    let mut first = scene.spawn(serve_the_group).ready();
    assert_admits_only(&scene, MEMBER, STRANGER);
    first.kill();
    let _second = scene.spawn(serve_as_owner).ready();
    assert_admits_only(&scene, MEMBER, STRANGER);
}

#[test]
#[ignore = "needs root"]
fn a_member_cannot_remove_the_owners_files() {
    let scene = public_scene();
    let _primary = scene.spawn(serve_the_group).ready();
    let member = scene.spawn(|| {
        become_user(MEMBER);
        for name in ["segment", "messages"] {
            let refusal = fs::remove_file(location().dir().join(name)).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::PermissionDenied);
        }
    });
    member.finish();
}

#[test]
#[ignore = "needs root"]
fn a_group_that_is_not_the_owners_is_refused_and_leaves_nothing() {
    let scene = public_scene();
    let primary = scene.spawn(|| {
        become_user(STRANGER);
        assert_refused(options().group(GROUP).start(&location()), &["a group of yours"]);
    });
    primary.finish();
    assert!(!scene.location.dir().exists());
}

#[test]
#[ignore = "needs root"]
fn a_directory_planted_by_another_user_is_refused_by_primary_and_secondary() {
    let scene = public_scene();
    let planter = scene.spawn(|| {
        become_user(STRANGER);
        serve();
    });
    planter.ready().kill();
    let set_mode =
        |path: &Path, mode| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    set_mode(&scene.location.segment_path(), 0o660);
    for mode in [0o755, 0o3775, 0o777] {
        set_mode(scene.location.dir(), mode);
        for user in [OWNER, 0] {
            let mut victim = scene.spawn(|| {
                become_user(hear());
                assert_refused(options().start(&location()), &[&format!("user {STRANGER}")]);
                let whose = format!("user {STRANGER}, group {STRANGER}, mode ");
                assert_refused(Client::attach(&location()), &["cannot be trusted", &whose]);
                assert!(!Client::attach(&location()).unwrap_err().to_string().contains("remove"));
            });
            victim.tell(user);
            victim.finish();
        }
    }
}

#[test]
#[ignore = "needs root"]
fn root_uses_a_system_users_segment_or_one_in_a_place_that_root_gave_away() {
    // The runtime directory's owner and the mode of the one above, the primary's user, the verdict.
    let cases = [
        (0, 0o755, 998, true),
        (OWNER, 0o755, OWNER, true),
        (0, 0o755, OWNER, false),
        (OWNER, 0o1777, OWNER, false),
    ];
    for (owner, mode_above, user, trusted) in cases {
        let mut scene = Scene::new();
        let (above, dir) = (scene.location.runtime_dir(), scene.location.runtime_dir().join("run"));
        fs::set_permissions(above, Permissions::from_mode(mode_above)).unwrap();
        fs::create_dir(&dir).unwrap();
        std::os::unix::fs::chown(&dir, Some(owner), None).unwrap();
        fs::set_permissions(&dir, Permissions::from_mode(if owner == 0 { 0o1777 } else { 0o755 }))
            .unwrap();
        scene.location = shmtimer::Location::in_dir(dir, "test").unwrap();
        let mut primary = scene.spawn(|| {
            become_user(hear());
            let _primary = options().group(GROUP).start(&location()).unwrap();
            linger();
        });
        primary.tell(user);
        let _primary = primary.ready();
        match Client::attach(&scene.location) {
            Ok(client) if trusted => {
                assert_served(&client);
                habits::assert_wakes(&client.subscribe(CallbackId::DEFAULT).unwrap());
            }
            outcome => {
                assert!(!trusted, "{outcome:?}");
                assert_refused(outcome, &[&format!("user {user}, group {GROUP}, mode 3770")]);
            }
        }
    }
}
