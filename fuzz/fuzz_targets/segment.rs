//! Attaching to a segment with any content, and working on it, gives results or errors.
//!
//! Wholly random bytes would end at the header's check, so the input overwrites words of a busy
//! segment, and may cut its file short.

#![no_main]

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::sync::LazyLock;
use std::time::Duration;

use arbitrary::Arbitrary;
use shmtimer::internal::ClientInternals;
use shmtimer::*;
use shmtimer_linux::Paths;
use shmtimer_primary::{HugePages, PrimaryOptions};

const PAGE: usize = 4096;

#[derive(Arbitrary, Debug)]
struct Input {
    /// Which of the words in use, how far past it, and what to do to it.
    patches: Vec<(u16, u8, Patch)>,
    operations: Vec<Operation>,
    cut_to: Option<u32>,
}

#[derive(Arbitrary, Debug)]
enum Patch {
    Set(u64),
    Flip(u8),
    Half(bool, u16),
}

#[derive(Arbitrary, Debug)]
enum Operation {
    Arm { timer: u16, served: bool, at: u16, period: Option<u8>, times: u8 },
    Stop { timer: u16, times: u8 },
    Free(u16),
    Allocate,
    Poll(u16),
    Serve,
    Receive,
    ReceiveShared { give_back_ms: Option<u8> },
    ArmKey { key: u8, served: bool, at: u16, if_absent: bool },
    CancelKey(u8),
    List,
    StopAll,
    Slots,
    Check,
    Repair,
    Grow(u16),
}

/// A segment that has grown, with timers in every phase, as the pages of it that are not zero.
struct Template {
    location: Location,
    len: u64,
    pages: Vec<(u64, Vec<u8>)>,
    words_in_use: Vec<u64>,
    slots: [SlotId; 2],
    timers: Vec<TimerId>,
}

static TEMPLATE: LazyLock<Template> = LazyLock::new(|| {
    let location = Location::new(&format!("fuzz-{}", std::process::id())).unwrap();
    let options = PrimaryOptions::new().max_timers(1000).huge_pages(HugePages::Never);
    let primary = options.start(&location).unwrap();
    let client = primary.attach().unwrap();
    shmtimer_primary::resize(&client, 1300).unwrap();
    let slots =
        [client.alloc_slot(None, SlotKind::CallerClock), client.served_slot()].map(Result::unwrap);
    let arm = |n: u64| {
        let arm = Arm::at(Deadline::from_nanos(n * 7919 % 60_000));
        let arm = if n.is_multiple_of(7) { arm.every(Duration::from_secs(n + 1)) } else { arm };
        client.arm_detached(slots[usize::from(n >= 1180)], arm).unwrap()
    };
    let timers = (0..1200).map(arm).collect();
    for key in 0..50 {
        client.arm_key(slots[0], [key], Arm::at(Deadline::from_nanos(key.into()))).unwrap();
    }
    let expiries = client.subscribe(CallbackId::DEFAULT).unwrap();
    let running = expiries.recv().unwrap();
    while client.callback_stats(CallbackId::DEFAULT).unwrap().queued < 19 {}
    primary.stop();
    let bytes = fs::read(location.segment_path()).unwrap();
    drop(running);
    fs::remove_dir_all(location.dir()).unwrap();

    let in_use = |size: usize| {
        let chunks = (0..).step_by(size).zip(bytes.chunks(size));
        chunks.filter(|(_, chunk)| chunk.iter().any(|&byte| byte != 0))
    };
    Template {
        len: bytes.len() as u64,
        pages: in_use(PAGE).map(|(at, page)| (at, page.to_vec())).collect(),
        words_in_use: in_use(8).map(|(at, _)| at).collect(),
        location,
        slots,
        timers,
    }
});

fn write_segment(input: &Input) -> std::io::Result<()> {
    let Template { location, len, pages, words_in_use, .. } = &*TEMPLATE;
    fs::DirBuilder::new().mode(0o700).recursive(true).create(location.dir())?;
    let mut options = File::options();
    let file = options
        .read(true)
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(location.segment_path())?;
    file.set_len(*len)?;
    pages.iter().try_for_each(|(at, page)| file.write_all_at(page, *at))?;
    for (word, past, patch) in &input.patches {
        let at = words_in_use[usize::from(*word) % words_in_use.len()] + u64::from(past % 16) * 8;
        let (mut bytes, at) = ([0; 8], at.min(len - 8));
        file.read_exact_at(&mut bytes, at)?;
        let old = u64::from_le_bytes(bytes);
        let new = match *patch {
            Patch::Set(new) => new,
            Patch::Flip(bit) => old ^ 1 << (bit % 64),
            Patch::Half(true, small) => old & 0xffff_ffff | u64::from(small) << 32,
            Patch::Half(false, small) => old & !0xffff_ffff | u64::from(small),
        };
        file.write_all_at(&new.to_le_bytes(), at)?;
    }
    input.cut_to.map_or(Ok(()), |cut| file.set_len(u64::from(cut).min(*len)))
}

fn operate(client: &Client, operation: &Operation) -> Result<()> {
    let Template { slots, timers, .. } = &*TEMPLATE;
    let timer =
        |first: u16, nth: u8| timers[(usize::from(first) + usize::from(nth)) % timers.len()];
    let at = |time: u16| Deadline::from_nanos(time.into());
    let engine = client.engine()?;
    match *operation {
        Operation::Arm { timer: first, served, at: time, period, times } => {
            let arm = Arm::at(at(time));
            let arm = period.map_or(arm, |period| arm.every(Duration::from_nanos(period.into())));
            (0..=times).try_for_each(|n| {
                client.alt_reset(slots[usize::from(served)], timer(first, n), arm).map(drop)
            })
        }
        Operation::Stop { timer: first, times } => {
            (0..=times).try_for_each(|n| client.stop(timer(first, n)).map(drop))
        }
        Operation::Free(first) => client.free_timer(timer(first, 0)).map(drop),
        Operation::Allocate => client.timer().map(drop),
        Operation::Poll(now) => {
            client.alt_manage(slots[0], Poll::new(Lcores::ALL).at(at(now)), |_| {}).map(drop)
        }
        Operation::Serve => {
            let limits = shmtimer_layout::Limits { now: 1 << 40, count: !0, patient: false };
            let slot = shmtimer_layout::format::SlotId(slots[1].to_bits());
            client.explain(shmtimer_layout::Poster::new(engine).poll(slot, !0, limits)).map(drop)
        }
        Operation::Receive => client
            .subscribe(CallbackId::DEFAULT)?
            .recv_batch(&mut Vec::new(), 50, Duration::ZERO)
            .map(drop),
        Operation::ReceiveShared { give_back_ms } => {
            let delivery =
                client.subscribe_shared(CallbackId::DEFAULT)?.try_recv()?.map(Delivery::hold);
            match (delivery, give_back_ms) {
                (Some(delivery), Some(ms)) => delivery.give_back(Duration::from_millis(ms.into())),
                (delivery, _) => delivery.into_iter().for_each(HeldDelivery::finish),
            }
            Ok(())
        }
        Operation::ArmKey { key, served, at: time, if_absent } => {
            match (slots[usize::from(served)], Arm::at(at(time))) {
                (slot, arm) if if_absent => client.arm_key_if_absent(slot, [key], arm).map(drop),
                (slot, arm) => client.arm_key(slot, [key], arm).map(drop),
            }
        }
        Operation::CancelKey(key) => client.cancel_key(CallbackId::DEFAULT, [key]).map(drop),
        Operation::List => client.list()?.try_for_each(|timer| timer.map(drop)),
        Operation::StopAll => client.stop_all(slots[0], Lcores::ALL, |_, _| {}).map(drop),
        Operation::Slots => client.free_slot(client.find_or_alloc_slot("new", SlotKind::Polled)?),
        Operation::Check => client.explain(engine.recovery().check()).map(drop),
        Operation::Repair => client.explain(engine.recovery().repair()).map(drop),
        Operation::Grow(timers) => {
            let _ = shmtimer_primary::resize(client, timers.into());
            Ok(())
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    write_segment(&input).unwrap();
    if let Ok(client) = AttachOptions::new().lock_timeout(Duration::ZERO).attach(&TEMPLATE.location)
    {
        input.operations.iter().take(20).for_each(|operation| drop(operate(&client, operation)));
    }
    fs::remove_dir_all(TEMPLATE.location.dir()).unwrap();
});
