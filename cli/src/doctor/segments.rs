//! Who may use the runtime directory, and what has been left in it.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, Gid, Group, Uid, User, eaccess, geteuid};
use shmtimer::{Error, Location};
use shmtimer_layout::format::PROCESSES;
use shmtimer_linux::{Access, Paths, token_is_held, trust_directory};
use shmtimer_primary::internal::huge_mounts;

use super::finding::{Finding, command, quoted};
use crate::human::{self, plural};
use crate::snapshot::{Snapshot, Trouble, roomier};

const OWN_PREFIX: &str = "export SHMTIMER_FILE_PREFIX=\"user-$(id -u)\"";

pub fn permissions(location: &Location, snapshot: &shmtimer::Result<Snapshot>) -> Finding {
    let (parent, path) = (location.runtime_dir(), quoted(location.runtime_dir()));
    match snapshot {
        Ok(_) => admitted(location),
        Err(Error::PermissionDenied { .. }) => shut_out(location),
        Err(error @ Error::Untrusted { .. }) => {
            Finding::problem(error.to_string()).cure(OWN_PREFIX)
        }
        Err(_) if !parent.is_dir() => Finding::problem(format!("{path} is not a directory"))
            .cure(format!("sudo install -d -o \"$(id -un)\" {path}")),
        Err(_) if eaccess(parent, AccessFlags::W_OK | AccessFlags::X_OK).is_err() => {
            Finding::problem(format!("you may not make a segment in {path}"))
                .cure("export SHMTIMER_RUNTIME_DIR=\"$(mktemp -d /dev/shm/timers.XXXX)\"")
        }
        Err(_) => Finding::ok(format!("you may make a segment in {path}")),
    }
}

/// Root can look at anybody's segment, but does not attach to one that it cannot trust.
fn admitted(location: &Location) -> Finding {
    let (dir, path) = (location.dir(), quoted(location.dir()));
    match dir.symlink_metadata() {
        Ok(found) if trust_directory(dir, &found, Access::ReadWrite).is_err() => {
            let check = format!("sudo -u '#{}' {}", found.uid(), command("doctor", location));
            Finding::advice(format!("you may watch {path}, but only its owner may attach"))
                .cure(check)
        }
        _ => Finding::ok(format!("you may use {path}")),
    }
}

fn shut_out(location: &Location) -> Finding {
    let path = quoted(location.dir());
    let Ok(dir) = location.dir().symlink_metadata() else {
        return Finding::problem(format!("you may not reach {path}"))
            .cure(format!("sudo chmod a+x {}", quoted(location.runtime_dir())));
    };
    let group = Group::from_gid(Gid::from_raw(dir.gid())).ok().flatten();
    if let Some(Group { name, .. }) = group.filter(|_| dir.mode() & 0o070 != 0) {
        return Finding::problem(format!("{path} admits only the group {name}"))
            .cure(format!("sudo usermod -aG {name} \"$(id -un)\"  # then log in again"));
    }
    let owner = User::from_uid(Uid::from_raw(dir.uid())).ok().flatten();
    let owner = owner.map_or(dir.uid().to_string(), |user| user.name);
    let text = format!("{path} is private to user {owner}, who can share it with --group");
    Finding::problem(text).cure(OWN_PREFIX)
}

/// Every segment in the runtime directory, and files in huge pages that none of them names.
pub fn survey(location: &Location) -> Vec<Finding> {
    let nearby = location.prefixes_nearby().into_iter();
    let nearby: Vec<_> = nearby
        .filter_map(|prefix| Location::in_dir(location.runtime_dir(), &prefix).ok())
        .collect();
    let mut findings = Vec::new();
    for other in &nearby {
        let snapshot = Snapshot::at(other);
        let nearly_full = snapshot.as_ref().ok().and_then(|snapshot| nearly_full(other, snapshot));
        findings.push(examine(other, snapshot, other == location));
        findings.extend(nearly_full);
    }
    if findings.is_empty() {
        findings.push(Finding::ok(format!("there is none in {}", quoted(location.runtime_dir()))));
    }
    let links = nearby.iter().flat_map(|other| [other.segment_path(), other.draft_path()]);
    let named: Vec<_> = links.filter_map(|link| link.read_link().ok()).collect();
    let unnamed = huge_files().filter(|path| !named.contains(path));
    findings.extend(unnamed.filter_map(|path| orphan(&path)));
    findings
}

/// Only the segment that the user has `chosen` can be a problem.
fn examine(location: &Location, snapshot: shmtimer::Result<Snapshot>, chosen: bool) -> Finding {
    let prefix = location.prefix();
    let trouble =
        |text: String| if chosen { Finding::problem(text) } else { Finding::advice(text) };
    let snapshot = match snapshot {
        Ok(snapshot) => snapshot,
        Err(Error::PermissionDenied { .. } | Error::Untrusted { .. }) => {
            return Finding::ok(format!("{prefix} is not yours to examine"));
        }
        Err(Error::NoSegment { .. } | Error::WrongPrefix { .. } | Error::NotReady { .. }) => {
            let text = format!("{prefix} has no segment: its primary is starting, or died then");
            return Finding::advice(text).cure(command("remove", location));
        }
        Err(error @ Error::OtherBoot { .. }) => {
            return Finding::advice(error.to_string()).cure(command("primary", location));
        }
        Err(error @ Error::WrongFormat { migratable: true, .. }) => {
            return trouble(error.to_string()).cure(command("primary", location));
        }
        Err(error @ Error::Unusable { .. }) => {
            let cure = command("remove --force", location) + "  # once no process uses it";
            return trouble(error.to_string()).cure(cure);
        }
        // Another release's segment, or one that cannot be opened just now, may well be in use.
        Err(error) => return trouble(error.to_string()),
    };
    let (size, timers) = (human::bytes(snapshot.bytes), snapshot.timers.allocated);
    let processes = plural(snapshot.processes.len() as u64, "process", "processes");
    let holds = format!("{processes} and {}", plural(timers, "timer", "timers"));
    if snapshot.primary().is_none() && snapshot.processes.is_empty() && timers == 0 {
        let text = format!("{prefix} is left over: it is unused, and takes {size}");
        Finding::advice(text).cure(command("remove", location))
    } else if snapshot.primary().is_none() {
        trouble(format!("{prefix} has {holds}, but no primary")).cure(command("primary", location))
    } else if let Some(warning) = snapshot.warnings.iter().find(|w| w.kind != Trouble::TimersLow) {
        Finding::advice(format!("{prefix}: {}", warning.message)).cure(command("status", location))
    } else {
        Finding::ok(format!("{prefix} is served, with {holds}"))
    }
}

fn nearly_full(location: &Location, snapshot: &Snapshot) -> Option<Finding> {
    let warning = snapshot.warnings.iter().find(|warning| warning.kind == Trouble::TimersLow)?;
    let cure = command(roomier(snapshot).as_deref().unwrap_or("status"), location);
    Some(Finding::advice(format!("{}: {}", location.prefix(), warning.message)).cure(cure))
}

fn huge_files() -> impl Iterator<Item = PathBuf> {
    let entries = huge_mounts().into_iter().flat_map(|mount| fs::read_dir(mount.path)).flatten();
    let ours =
        |entry: &fs::DirEntry| entry.file_name().as_encoded_bytes().starts_with(b"shmtimer-");
    entries.flatten().filter(ours).map(|entry| entry.path())
}

/// A file of this user's to which no process is attached.
fn orphan(path: &Path) -> Option<Finding> {
    let flags = nix::libc::O_NONBLOCK | nix::libc::O_NOFOLLOW;
    let file = File::options().read(true).custom_flags(flags).open(path).ok()?;
    let metadata = file.metadata().ok().filter(|m| m.is_file() && m.uid() == geteuid().as_raw())?;
    if (0..PROCESSES).any(|entry| token_is_held(&file, entry)) {
        return None;
    }
    let (path, size) = (quoted(path), human::bytes(metadata.len()));
    let text =
        format!("{path} takes {size}, with no process attached and no prefix here naming it");
    Some(
        Finding::advice(text).cure(format!("rm {path}  # unless another runtime directory has it")),
    )
}
