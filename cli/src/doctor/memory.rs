//! Whether a new segment would fit, in huge pages or in ordinary shared memory.

use std::path::Path;

use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use shmtimer::Location;
use shmtimer_primary::internal::{HugeMount, huge_mounts};

use super::finding::{Finding, quoted};
use super::setting::setting;
use crate::human::bytes;
use crate::snapshot::Snapshot;

const USUAL_HUGE_PAGE: u64 = 2 << 20;

/// The kernel's huge pages of one size.
struct Pool {
    dir: String,
    total: u64,
    free: u64,
}

impl Pool {
    fn read(page_size: u64) -> Option<Self> {
        let dir = format!("/sys/kernel/mm/hugepages/hugepages-{}kB", page_size / 1024);
        let pages = |name| setting(format!("{dir}/{name}_hugepages")).parse::<u64>().ok();
        Some(Self { total: pages("nr")?, free: pages("free")?.saturating_sub(pages("resv")?), dir })
    }
}

fn serves(mount: &HugeMount, needed: u64) -> bool {
    mount.writable && mount.available >= needed && !mount.is_wasteful(needed)
}

pub fn huge_pages(needed: u64, existing: Option<&Snapshot>) -> Finding {
    if let Some(segment) = existing.filter(|segment| segment.hugepages) {
        return Finding::ok(format!("the segment is in pages of {}", bytes(segment.page_size)));
    }
    let mut mounts = huge_mounts();
    mounts.retain(|mount| !mount.is_wasteful(needed));
    let preferences: [&dyn Fn(&&HugeMount) -> bool; 2] = [&|m| serves(m, needed), &|_| true];
    let mount = preferences.iter().find_map(|preferred| mounts.iter().find(preferred));
    let page_size = mount.map_or(USUAL_HUGE_PAGE, |mount| mount.page_size);
    judge_huge_pages(needed, mount, Pool::read(page_size))
}

fn judge_huge_pages(needed: u64, mount: Option<&HugeMount>, pool: Option<Pool>) -> Finding {
    if let Some(HugeMount { path, available, .. }) = mount.filter(|mount| serves(mount, needed)) {
        let (path, free, needed) = (quoted(path), bytes(*available), bytes(needed));
        return Finding::ok(format!("{path} has {free} free, and a new segment takes {needed}"));
    }
    let Some(pool) = pool else {
        return Finding::ok("this kernel has none, so segments use ordinary shared memory");
    };
    let pages = needed.div_ceil(mount.map_or(USUAL_HUGE_PAGE, |mount| mount.page_size));
    let mut lacks = Vec::new();
    if pool.free < pages {
        let (total, dir) = (pool.total + pages - pool.free, &pool.dir);
        let cure = format!("echo {total} | sudo tee {dir}/nr_hugepages");
        lacks.push((format!("{pages} are needed and {} free", pool.free), cure));
    }
    let mount_anew = "sudo mkdir -p /mnt/huge && sudo mount -t hugetlbfs -o pagesize=2M,mode=1777 none /mnt/huge";
    match mount.map(|mount| (mount, quoted(&mount.path))) {
        None => lacks.push((
            "no hugetlbfs with pages of a fitting size is mounted".into(),
            mount_anew.into(),
        )),
        Some((mount, path)) if !mount.writable => {
            lacks.push((format!("you may not write to {path}"), format!("sudo chmod 1777 {path}")));
        }
        Some((_, path)) if lacks.is_empty() => {
            lacks.push((format!("the size limit of {path} is too low"), mount_anew.into()));
        }
        Some(_) => {}
    }
    let (reasons, cures): (Vec<_>, _) = lacks.into_iter().unzip();
    let text = format!("{}; large lists are slower without them", reasons.join(", and "));
    Finding { cures, ..Finding::advice(text) }
}

pub fn room(location: &Location, needed: u64, existing: Option<&Snapshot>) -> Finding {
    if let Some(segment) = existing {
        return Finding::ok(format!("the segment has its {} reserved", bytes(segment.bytes)));
    }
    // A directory that is missing will be made on the filesystem above it.
    let mut dirs = location.runtime_dir().ancestors();
    let Some((dir, filesystem)) = dirs.find_map(|dir| Some((dir, statfs(dir).ok()?))) else {
        return Finding::problem("the runtime directory cannot be examined").cure(USE_DEV_SHM);
    };
    let (block, path) = (filesystem.block_size() as u64, quoted(dir));
    let (size, free) = (filesystem.blocks() * block, filesystem.blocks_available() * block);
    let text =
        format!("{path} has {} free, and a new segment takes {}", bytes(free), bytes(needed));
    let in_memory = filesystem.filesystem_type() == TMPFS_MAGIC;
    let huge_instead = huge_mounts().iter().any(|mount| serves(mount, needed));
    // A filesystem without a limit reports no blocks.
    if size != 0 && free < needed {
        let finding = if huge_instead {
            Finding::advice(format!("{text}: it fits only in huge pages"))
        } else {
            Finding::problem(text)
        };
        let mib = (size - free + needed).div_ceil(1 << 20);
        let enlarge = format!("sudo mount -o remount,size={mib}m {}", quoted(mount_point(dir)));
        let docker = format!("  # in Docker: --shm-size={mib}m");
        finding.cure(if in_memory { enlarge + &docker } else { USE_DEV_SHM.into() })
    } else if !in_memory && !huge_instead {
        let text = format!("{path} is not a tmpfs, so writing the segment back can stall timers");
        Finding::advice(text).cure(USE_DEV_SHM)
    } else if size == 0 {
        Finding::ok(format!("{path} has no size limit"))
    } else {
        Finding::ok(text)
    }
}

const USE_DEV_SHM: &str = "export SHMTIMER_RUNTIME_DIR=/dev/shm";

fn mount_point(dir: &Path) -> &Path {
    let device = |path: &Path| nix::sys::stat::stat(path).ok().map(|stat| stat.st_dev);
    dir.ancestors().take_while(|above| device(above) == device(dir)).last().unwrap_or(dir)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cures(mount: Option<(u64, bool)>, free: u64) -> Vec<String> {
        let mount = mount.map(|(available, writable)| HugeMount {
            path: "/huge".into(),
            page_size: USUAL_HUGE_PAGE,
            available: available * USUAL_HUGE_PAGE,
            writable,
        });
        let pool = Pool { dir: "/pool".into(), total: 100, free };
        judge_huge_pages(20 * USUAL_HUGE_PAGE, mount.as_ref(), Some(pool)).cures
    }

    #[test]
    fn each_lack_of_huge_pages_gets_its_own_cure() {
        assert!(cures(Some((20, true)), 20).is_empty());
        assert_eq!(cures(Some((5, true)), 5), ["echo 115 | sudo tee /pool/nr_hugepages"]);
        assert_eq!(cures(Some((20, false)), 20), ["sudo chmod 1777 /huge"]);
        assert!(matches!(&cures(Some((5, true)), 20)[..], [mount] if mount.contains("mount -t")));
        assert_eq!(cures(None, 0).len(), 2);
    }
}
