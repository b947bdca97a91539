//! Deciding whether a directory may have been planted, and saying whose it is.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::{Gid, getegid, geteuid, getgroups};

use crate::error::{Error, Result};
use crate::memory::Access;

/// The last of the ids that distributions keep for services, as `SYS_UID_MAX`.
const LAST_SYSTEM_USER: u32 = 999;

/// Believes a directory that is this user's or root's, or is shared with a group of this user.
///
/// Root may look into anybody's. It also uses a service's: one that belongs to a system user, or
/// lies in a place that only root could have given to its owner.
pub fn trust_directory(path: &Path, dir: &Metadata, access: Access) -> Result<()> {
    let (me, group) = (geteuid(), Gid::from_raw(dir.gid()));
    let member = || group == getegid() || getgroups().is_ok_and(|mine| mine.contains(&group));
    let shared = dir.mode() & 0o070 == 0o070 && member();
    let for_root = || {
        access == Access::ReadOnly || dir.uid() <= LAST_SYSTEM_USER || was_given(path, dir.uid())
    };
    let reason = if !dir.is_dir() {
        "it is not a directory"
    } else if dir.mode() & 0o002 != 0 {
        "every user may write to it"
    } else if [me.as_raw(), 0].contains(&dir.uid()) || shared || (me.is_root() && for_root()) {
        return Ok(());
    } else {
        "another user could have planted it"
    };
    Err(Error::Untrusted { path: path.to_owned(), reason: format!("{reason} ({})", describe(dir)) })
}

/// Whether the way up from `path` leads through what only `owner` can change, to a directory that
/// only root can.
fn was_given(path: &Path, owner: u32) -> bool {
    for above in path.ancestors().skip(1) {
        let (Ok(entry), Ok(dir)) = (above.symlink_metadata(), above.metadata()) else { break };
        if dir.mode() & 0o022 != 0 && (dir.uid() != owner || dir.mode() & 0o002 != 0) {
            break;
        }
        match (entry.uid(), dir.uid()) {
            (0, 0) => return true,
            (entry, dir) if dir == owner && [0, owner].contains(&entry) => {}
            _ => break,
        }
    }
    false
}

/// A file's owner, group and mode.
pub fn describe(file: &Metadata) -> String {
    format!("user {}, group {}, mode {:04o}", file.uid(), file.gid(), file.mode() & 0o7777)
}

/// Describes what keeps this user from `path`: the last thing on the way that can be seen.
pub(crate) fn obstacle(path: &Path) -> String {
    let real = path.read_link().unwrap_or(path.to_owned());
    let seen = real.ancestors().find_map(|path| Some((path, path.metadata().ok()?)));
    seen.map_or("it is out of reach".into(), |(path, file)| {
        format!("{path:?} belongs to {}", describe(&file))
    })
}
