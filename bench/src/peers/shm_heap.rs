//! What a Rust programmer would build by hand: an indexed binary heap in a `shared_memory`
//! mapping, under a `raw_sync` mutex.
//!
//! `shared_memory` cannot ask for huge pages. For a level field, the kernel is asked to collapse
//! the mapping into them afterwards, which it can from Linux 6.1.

use std::{io, ptr, slice};

use anyhow::{Result, anyhow, ensure};
use raw_sync::locks::{LockImpl, LockInit, Mutex};
use shared_memory::{Shmem, ShmemConf};

use crate::clock;
use crate::interface::Timers;

const HUGE_PAGE: usize = 2 << 20;
const MADV_COLLAPSE: libc::c_int = 25;
/// The mapping holds the mutex, the length, the entries and the positions, in that order.
const LENGTH_OFFSET: usize = 64;
const ENTRIES_OFFSET: usize = 128;

pub struct ShmHeap {
    // Declared before the mapping that it lives in, so that it is dropped first.
    mutex: Box<dyn LockImpl>,
    count: usize,
    _mapping: Shmem,
}

impl ShmHeap {
    #[inline]
    fn locked<R>(&self, work: impl FnOnce(&mut Heap) -> R) -> R {
        let guard = self.mutex.lock().expect("the mutex is valid");
        let (base, slots) = (*guard, self.count + 1);
        // SAFETY: `new` sized the mapping for these three, which are aligned, disjoint and valid
        // for any bits. The guard makes the access exclusive.
        let mut heap = unsafe {
            let entries = base.add(ENTRIES_OFFSET).cast::<Entry>();
            Heap {
                length: &mut *base.add(LENGTH_OFFSET).cast(),
                entries: slice::from_raw_parts_mut(entries, slots),
                positions: slice::from_raw_parts_mut(entries.add(slots).cast(), self.count),
            }
        };
        work(&mut heap)
    }
}

/// A second view of `mapping`, on a huge-page boundary as collapsing needs. It is never unmapped.
fn aligned_view(mapping: &Shmem) -> Result<*mut u8> {
    let size = mapping.len();
    let (private, fixed) =
        (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
    // SAFETY: the view replaces only part of the room reserved here, and an old size of zero
    // leaves the first view in place.
    let view = unsafe {
        let room = libc::mmap(ptr::null_mut(), size + HUGE_PAGE, libc::PROT_NONE, private, -1, 0);
        ensure!(room != libc::MAP_FAILED, "mmap: {}", io::Error::last_os_error());
        let aligned = room.map_addr(|address| address.next_multiple_of(HUGE_PAGE));
        libc::mremap(mapping.as_ptr().cast(), 0, size, fixed, aligned)
    };
    ensure!(view != libc::MAP_FAILED, "mremap: {}", io::Error::last_os_error());
    Ok(view.cast())
}

impl Timers for ShmHeap {
    fn new(count: usize) -> Result<Self> {
        let size = ENTRIES_OFFSET + (count + 1) * size_of::<Entry>() + count * size_of::<u32>();
        let size = size.next_multiple_of(HUGE_PAGE);
        let mapping = ShmemConf::new().size(size).create()?;
        let base = aligned_view(&mapping)?;
        // SAFETY: the mapping is new, `size` bytes long, and outlives the mutex. A refusal of the
        // advice does no harm, and shows in the report's share of huge pages.
        let mutex = unsafe {
            base.write_bytes(0, size);
            libc::madvise(base.cast(), size, MADV_COLLAPSE);
            Mutex::new(base, base)
        };
        let (mutex, used) = mutex.map_err(|error| anyhow!("cannot make the mutex: {error}"))?;
        assert!(used <= LENGTH_OFFSET);
        Ok(Self { mutex, count, _mapping: mapping })
    }

    #[inline]
    fn arm(&mut self, timer: u32, delay: u64) {
        self.arm_at(timer, clock::now() + delay);
    }

    #[inline]
    fn arm_at(&mut self, timer: u32, deadline: u64) {
        self.locked(|heap| heap.set(Entry { deadline, timer }));
    }

    #[inline]
    fn cancel(&mut self, timer: u32) {
        self.locked(|heap| heap.remove(timer));
    }

    #[inline]
    fn prefetch(&self, burst: impl Iterator<Item = u32> + Clone) {
        self.locked(|heap| {
            let position = |timer: u32| &heap.positions[timer as usize];
            burst.clone().for_each(|timer| super::prefetch(position(timer)));
            // The entry, the parent and the children that it will be compared with.
            for hole in burst.map(|timer| *position(timer) as usize) {
                [hole, hole / 2, 2 * hole]
                    .iter()
                    .filter_map(|&i| heap.entries.get(i))
                    .for_each(super::prefetch);
            }
        });
    }

    #[inline]
    fn poll(&mut self, fired: &mut Vec<u32>) {
        let now = clock::now();
        self.locked(|heap| {
            while *heap.length > 0 && heap.entries[ROOT].deadline <= now {
                let timer = heap.entries[ROOT].timer;
                heap.remove(timer);
                fired.push(timer);
            }
        });
    }

    fn is_pending(&self, timer: u32) -> bool {
        self.locked(|heap| heap.positions[timer as usize] != 0)
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Entry {
    deadline: u64,
    timer: u32,
}

/// Counting from one keeps siblings on one cache line, and leaves position 0 for "not pending".
const ROOT: usize = 1;

struct Heap<'a> {
    length: &'a mut usize,
    entries: &'a mut [Entry],
    positions: &'a mut [u32],
}

impl Heap<'_> {
    fn set(&mut self, entry: Entry) {
        let mut hole = self.positions[entry.timer as usize] as usize;
        if hole == 0 {
            *self.length += 1;
            hole = *self.length;
        }
        self.sift(hole, entry);
    }

    fn remove(&mut self, timer: u32) {
        let hole = std::mem::take(&mut self.positions[timer as usize]) as usize;
        if hole == 0 {
            return;
        }
        let last = self.entries[*self.length];
        *self.length -= 1;
        if last.timer != timer {
            self.sift(hole, last);
        }
    }

    /// Moves the hole up or down to where `entry` belongs, and puts it there.
    fn sift(&mut self, mut hole: usize, entry: Entry) {
        while hole > ROOT && entry.deadline < self.entries[hole / 2].deadline {
            self.put(hole, self.entries[hole / 2]);
            hole /= 2;
        }
        while 2 * hole <= *self.length {
            let (left, right) = (2 * hole, (2 * hole + 1).min(*self.length));
            let right_is_earlier = self.entries[right].deadline < self.entries[left].deadline;
            let child = if right_is_earlier { right } else { left };
            if entry.deadline <= self.entries[child].deadline {
                break;
            }
            self.put(hole, self.entries[child]);
            hole = child;
        }
        self.put(hole, entry);
    }

    fn put(&mut self, position: usize, entry: Entry) {
        self.entries[position] = entry;
        self.positions[entry.timer as usize] = position as u32;
    }
}
