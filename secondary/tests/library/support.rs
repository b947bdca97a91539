//! A private service for each test, and a slot on a clock that the test drives.

use std::thread;
use std::time::{Duration, Instant};

use shmtimer::{
    Arm, AttachOptions, CallbackId, Client, CoreMap, Deadline, Expiry, Lcore, Lcores, Location,
    Poll, SlotId, SlotKind, Subscription, TimerId,
};
use shmtimer_primary::{HugePages, Primary, PrimaryOptions, Stopped};
use tempfile::TempDir;

pub const MS: Duration = Duration::from_millis(1);
/// A delay that no test waits out.
pub const HOUR: Duration = Duration::from_secs(3600);
/// How long "in the end" may take on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// Asserts that a result is an error of this shape.
macro_rules! assert_fails {
    ($result:expr, $error:pat) => {
        match $result {
            Err($error) => {}
            other => panic!("expected {}, got {other:?}", stringify!($error)),
        }
    };
}
pub(crate) use assert_fails;

pub struct Service {
    /// It holds lcores 0 to 3, unpinned.
    pub client: Client,
    pub primary: Option<Primary>,
    options: PrimaryOptions,
    _dir: TempDir,
}

impl Service {
    pub fn start() -> Self {
        Self::with(PrimaryOptions::new().max_timers(4096))
    }

    pub fn with(options: PrimaryOptions) -> Self {
        let dir = tempfile::tempdir_in("/dev/shm").unwrap();
        let location = Location::in_dir(dir.path(), "test").unwrap();
        let options = options.huge_pages(HugePages::Never);
        let primary = Some(options.start(&location).unwrap());
        let cores = CoreMap::unpinned(Lcores::from_bits(0b1111));
        let client = AttachOptions::new().lcores(cores).attach(&location).unwrap();
        Self { client, primary, options, _dir: dir }
    }

    /// A second attachment, which the segment takes for another process.
    pub fn attach(&self) -> Client {
        Client::attach(self.client.location()).unwrap()
    }

    pub fn stop_primary(&mut self) {
        assert_eq!(self.primary.take().unwrap().stop(), Stopped::Kept);
    }

    pub fn start_primary(&mut self) {
        self.primary = Some(self.options.start(self.client.location()).unwrap());
    }

    /// Arms a new timer in the default slot.
    pub fn serve(&self, arm: Arm) -> TimerId {
        self.client.arm_detached(self.client.served_slot().unwrap(), arm).unwrap()
    }

    pub fn subscribe(&self) -> Subscription {
        self.client.subscribe(CallbackId::DEFAULT).unwrap()
    }

    pub fn share(&self) -> Subscription {
        self.client.subscribe_shared(CallbackId::DEFAULT).unwrap()
    }

    pub fn await_queued(&self, count: u64) {
        eventually(|| self.client.callback_stats(CallbackId::DEFAULT).unwrap().queued == count);
    }

    /// How many timers can still be allocated.
    pub fn spare_timers(&self) -> usize {
        std::iter::from_fn(|| self.client.timer().ok()).collect::<Vec<_>>().len()
    }
}

pub struct Replay {
    pub client: Client,
    pub slot: SlotId,
    pub service: Service,
}

impl Replay {
    pub fn start() -> Self {
        Self::on(Service::start())
    }

    pub fn on(service: Service) -> Self {
        let client = service.client.clone();
        let slot = client.alloc_slot(None, SlotKind::CallerClock).unwrap();
        Self { client, slot, service }
    }

    pub fn arm(&self, arm: Arm) -> TimerId {
        self.client.arm_detached(self.slot, arm).unwrap()
    }

    pub fn reset(&self, timer: TimerId, arm: Arm) {
        self.client.alt_reset(self.slot, timer, arm).unwrap();
    }

    pub fn poll_with(&self, now: u64, callback: impl FnMut(&Expiry)) -> usize {
        let poll = Poll::new(Lcores::ALL).at(Deadline::from_nanos(now));
        self.client.alt_manage(self.slot, poll, callback).unwrap()
    }

    pub fn poll(&self, now: u64) -> Vec<Expiry> {
        let mut fired = Vec::new();
        let count = self.poll_with(now, |expiry| fired.push(*expiry));
        assert_eq!(count, fired.len());
        fired
    }

    pub fn args(&self, now: u64) -> Vec<u64> {
        self.poll(now).iter().map(Expiry::arg).collect()
    }
}

/// Due at `nanos`, which is also its argument.
pub fn at(nanos: u64) -> Arm {
    Arm::at(Deadline::from_nanos(nanos)).arg(nanos)
}

pub fn lcore(id: u8) -> Lcore {
    Lcore::new(id).unwrap()
}

/// The next expiry, finished with, which must not be early.
#[track_caller]
pub fn next(subscription: &Subscription) -> Expiry {
    let expiry = *subscription.recv_timeout(PATIENCE).unwrap().expect("no expiry came");
    assert!(Deadline::now() >= expiry.deadline(), "{expiry:?} is early");
    expiry
}

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "it never happened");
        thread::sleep(MS);
    }
}
