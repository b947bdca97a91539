//! The storm: producers, consumers and the primary, killed and paused at random, while the segment
//! grows.
//!
//! It blows in rounds over one segment. After each, what is still armed is left to fire, the
//! [ledger](ledger) is audited, and the segment is checked. The seed fixes who is struck and how;
//! where a blow lands is up to the scheduler. A player that is paused stays so until a
//! [probe](probes) on every list has fired.
//!
//! `SHMTIMER_STORM_KILLS` and `SHMTIMER_STORM_SEED` set its length and seed, as `scripts/soak` does.

mod keys;
mod ledger;
mod players;
mod probes;

use std::time::Duration;
use std::{env, fmt, thread};

use fastrand::Rng;
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, Client, Deadline, TimerId};
use shmtimer_primary::resize;
use tempfile::NamedTempFile;

use self::ledger::{Ledger, METRONOME_ARG, METRONOMES, Mapped, Mark, PERIOD};
use self::players::{CAST, routes};
use self::probes::Probes;
use crate::support::*;

const SEATS: usize = CAST.len();
const PRODUCERS: usize = 3;
const PRIMARY: usize = SEATS - 1;
const KILLS_PER_ROUND: u64 = 100;
/// The segment grows a little at each strike, from the one to the other, and so gains a chunk.
const FIRST_GROWTH: u32 = 20_000;
const LAST_GROWTH: u32 = 30_000;

#[test]
fn no_timer_is_lost_early_or_repeated_unmarked_in_a_storm_of_kills_and_pauses() {
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse().expect(name));
    let (kills, seed) = (setting("SHMTIMER_STORM_KILLS", 200), setting("SHMTIMER_STORM_SEED", 1));
    println!("storm of {kills} kills, seed {seed}");
    let scene = Scene::roomy();
    let (primary, client) = (scene.primary(), scene.attach());
    drop(primary);
    // With most of the first extent taken, the players' timers lie on both sides of a seam.
    (0..client.capacity() - 100).for_each(|_| _ = client.detached_timer().unwrap());
    resize(&client, FIRST_GROWTH).unwrap();
    let (mut rng, mut report) = (Rng::with_seed(seed), Report::default());
    let calm = Census::of(&client);
    while report.kills() < kills {
        let mut round = Round::begin(&scene, &client, rng.fork(), &mut report);
        let goal = kills.min(round.report.kills() + KILLS_PER_ROUND);
        while round.report.kills() < goal && !round.ledger.is_half_full() {
            round.strike(goal - round.report.kills());
        }
        round.drain();
        round.audit();
        assert_eq!(Census::of(&client), calm);
        assert_sound(&client);
    }
    report.recoveries = recoveries(&client);
    println!("{report}");
    let in_lock = report.at_an_instant.in_lock + report.at_a_write.in_lock;
    assert!(report.recoveries >= in_lock, "a lock was left by the dead and not counted");
    let shown = in_lock > 0 && report.keyed > 0 && report.given_back > 0;
    assert!(kills < 200 || shown, "the storm was too gentle to show anything");
}

struct Round<'a> {
    scene: &'a Scene,
    client: &'a Client,
    rng: Rng,
    report: &'a mut Report,
    players: Vec<Child>,
    /// The cells' timers and the metronomes.
    timers: Vec<TimerId>,
    /// How many timers there were before the round.
    idle: usize,
    ledger: Mapped,
    file: NamedTempFile,
}

impl<'a> Round<'a> {
    fn begin(scene: &'a Scene, client: &'a Client, rng: Rng, report: &'a mut Report) -> Self {
        let file = NamedTempFile::with_prefix("timer-ledger-").unwrap();
        let (ledger, mut timers) = (Ledger::map(file.path()), Vec::new());
        let idle = Census::of(client).timers;
        ledger.shared_lcore.set(client.lcore().id().into());
        for cell in ledger.cells.as_flattened() {
            let timer = client.detached_timer().unwrap();
            cell.timer.set(timer.to_bits());
            timers.push(timer);
        }
        let routes = routes(client).into_iter().cycle().zip(METRONOME_ARG..);
        for (metronome, ((slot, callback), arg)) in ledger.metronomes.iter().zip(routes) {
            let start = Deadline::now();
            metronome.start.set(start.as_nanos());
            let arm = Arm::at(start).every(PERIOD).callback(callback).arg(arg);
            timers.push(client.arm_detached(slot, arm).unwrap());
        }
        let mut round =
            Self { scene, client, rng, report, players: Vec::new(), timers, idle, ledger, file };
        round.players = (0..SEATS).map(|seat| round.cast(seat)).collect();
        round.await_flow();
        round
    }

    fn cast(&mut self, seat: usize) -> Child {
        let mut player = self.scene.spawn(CAST[seat]);
        if seat != PRIMARY {
            player.tell(format_args!(
                "{}\n{seat}\n{}",
                self.file.path().display(),
                self.rng.u64(..)
            ));
        }
        player
    }

    /// Kills up to three players in quick succession, so that repairers die too, and perhaps
    /// while another is paused. Then waits to see that timers still flow.
    fn strike(&mut self, most: u64) {
        let mut seats: Vec<_> = (0..SEATS).collect();
        self.rng.shuffle(&mut seats);
        let paused = seats.pop().filter(|_| self.rng.u8(..3) == 0);
        if let Some(seat) = paused {
            self.pause(seat);
        }
        let capacity = self.client.capacity() as u32 + self.rng.u32(..200);
        resize(self.client, capacity.min(LAST_GROWTH)).unwrap();
        for &seat in &seats[..self.rng.usize(1..=3).min(most as usize)] {
            thread::sleep(Duration::from_micros(self.rng.u64(..2000)));
            self.kill(seat);
            self.players[seat] = self.cast(seat);
        }
        if let Some(seat) = paused {
            self.players[seat].resume();
        }
        self.await_flow();
    }

    /// Pauses a player, inside a lock if a few tries find it there, and sees that no list waits for it.
    fn pause(&mut self, seat: usize) {
        let mut probes = Probes::arm(self.client, &self.ledger, seat);
        let player = &mut self.players[seat];
        player.pause();
        for _ in 0..self.rng.u8(..16) {
            if !holds_a_lock(self.client, player) {
                player.resume();
                thread::sleep(MS / 10);
                player.pause();
            }
        }
        probes.note_pause(seat);
        self.report.pauses += 1;
        self.report.pauses_in_lock += u64::from(holds_a_lock(self.client, player));
        // Not `await_that`, whose check of the segment would wait for the paused player.
        let fired = within(PATIENCE, || self.ledger.failed.get() != 0 || probes.have_fired());
        assert_eq!(self.ledger.failed.get(), 0, "a player has panicked");
        assert!(fired, "the pause of seat {seat} held up {:?}", Vec::from_iter(probes.owed()));
    }

    fn await_flow(&self) {
        let (goal, now) = (self.ledger.deliveries.get() + 100, Deadline::now());
        self.await_that("timers flow on every route", |round| {
            round.ledger.deliveries.get() >= goal && round.metronomes_have_passed(now)
        });
    }

    /// The victim is frozen first, to see what it holds, and dies at that same instruction.
    fn kill(&mut self, seat: usize) {
        let (player, notes) = (&mut self.players[seat], &self.ledger.seats[seat]);
        let (aimed, writes) = (self.rng.bool() && seat != PRIMARY, self.rng.u64(1..200));
        let trapped = aimed && {
            notes.fuse.set(writes);
            within(5 * MS, || player.is_paused())
        };
        player.pause();
        let kills =
            if trapped { &mut self.report.at_a_write } else { &mut self.report.at_an_instant };
        kills.all += 1;
        kills.in_lock += u64::from(holds_a_lock(self.client, player));
        self.dismiss(seat);
    }

    fn dismiss(&mut self, seat: usize) {
        self.players[seat].kill();
        let notes = &self.ledger.seats[seat];
        self.ledger.ticket(notes.in_hand.take()).cut_short.bump();
        notes.fuse.set(0);
    }

    fn metronomes_have_passed(&self, time: Deadline) -> bool {
        self.ledger.metronomes.iter().all(|metronome| metronome.reached() > time)
    }

    #[track_caller]
    fn await_that(&self, what: &str, condition: impl Fn(&Self) -> bool) {
        let reached = within(PATIENCE, || self.ledger.failed.get() != 0 || condition(self));
        assert_eq!(self.ledger.failed.get(), 0, "a player has panicked");
        let (census, check) =
            (|| Census::of(self.client), || self.client.engine().unwrap().recovery().check());
        assert!(reached, "gave up waiting until {what}: {:?}, {:?}", census(), check());
    }

    /// Ends the producers, lets the rest deliver all that is owed, and ends them too.
    fn drain(&mut self) {
        (0..PRODUCERS).for_each(|seat| self.dismiss(seat));
        self.await_that("only the metronomes are armed", |round| {
            let census = Census::of(round.client);
            (census.armed, census.timers) == (METRONOMES, round.idle + round.timers.len())
        });
        assert_sound(self.client);
        (PRODUCERS..SEATS).for_each(|seat| self.dismiss(seat));
        self.client.reclaim().unwrap();
        for &timer in &self.timers {
            self.client.free_timer(timer).unwrap();
        }
    }

    fn audit(self) {
        assert_eq!(self.ledger.failed.get(), 0, "a player has panicked");
        for ticket in self.ledger.tickets() {
            assert_eq!(ticket.fault(), None, "{ticket:?}");
            self.report.armed += u64::from(ticket.has(Mark::Acknowledged));
            self.report.keyed += u64::from(ticket.has(Mark::Acknowledged) && ticket.key.get() != 0);
            self.report.cancelled += u64::from(ticket.has(Mark::Cancelled));
        }
        self.report.delivered += self.ledger.deliveries.get();
        self.report.redelivered += self.ledger.redeliveries.get();
        self.report.given_back += self.ledger.given_back.get();
    }
}

#[derive(Default)]
struct Report {
    /// By a signal from outside.
    at_an_instant: Kills,
    /// By a trap on a random write to the segment, which mostly finds a lock held.
    at_a_write: Kills,
    pauses: u64,
    pauses_in_lock: u64,
    recoveries: u64,
    armed: u64,
    cancelled: u64,
    delivered: u64,
    redelivered: u64,
    keyed: u64,
    given_back: u64,
}

#[derive(Default)]
struct Kills {
    all: u64,
    in_lock: u64,
}

impl Report {
    fn kills(&self) -> u64 {
        self.at_an_instant.all + self.at_a_write.all
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { at_an_instant: instant, at_a_write: write, .. } = self;
        writeln!(f, "{} kills, {} inside a lock", self.kills(), instant.in_lock + write.in_lock)?;
        writeln!(f, "  at a random instant: {}, {} inside a lock", instant.all, instant.in_lock)?;
        writeln!(f, "  at a random write:   {}, {} inside a lock", write.all, write.in_lock)?;
        writeln!(f, "{} locks taken from the dead", self.recoveries)?;
        writeln!(f, "{} pauses, {} inside a lock", self.pauses, self.pauses_in_lock)?;
        let Self { armed, cancelled, delivered, redelivered, .. } = self;
        writeln!(f, "{armed} one-shots armed, {cancelled} cancelled, {delivered} delivered")?;
        writeln!(f, "{} armed by key, {} given back", self.keyed, self.given_back)?;
        write!(f, "{redelivered} expiries marked as delivered again")
    }
}
