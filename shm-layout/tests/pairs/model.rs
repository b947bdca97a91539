//! One timer or key, as docs/guarantees.md describes it, with one call at a time.

use crate::calls::{Actor, Answer, Call, Change, PERIOD, RETRY_AT, Settings};
use crate::history::Event;
use crate::starts::{Kind, Subject};

#[derive(Clone, Copy)]
pub struct Model {
    subject: Subject,
    timer: Timer,
    /// Whether the id that the calls use names it. A key outlives its ids.
    has_id: bool,
    /// Whether an arm has given the key a new timer.
    is_new_key: bool,
    /// Deliveries that were under way when an arm "if absent" gave their key a new timer. Nothing
    /// names them, and each comes again until it is finished.
    superseded: [Timer; 3],
}

#[derive(Clone, Copy)]
enum Timer {
    Gone,
    Idle,
    Armed(Expiry),
    Running(Expiry, Delivery),
}

#[derive(Clone, Copy)]
struct Expiry {
    settings: Settings,
    /// From then on a poll must find it. A periodic timer that was given back may come sooner.
    due: u64,
    /// Whether a take must find it.
    posted: bool,
    /// How often a consumer has seen it.
    seen: u16,
}

#[derive(Clone, Copy)]
struct Delivery {
    number: usize,
    consumer: Actor,
    /// A periodic timer's next deadline.
    next: u64,
    /// Its consumer has stopped it, so it does not come again.
    stopped: bool,
}

impl Expiry {
    fn new(settings: Settings) -> Self {
        Self { settings, due: settings.deadline, posted: false, seen: 0 }
    }

    /// Whether `event` must find it, or may and has found something.
    fn is_taken_by(self, event: &Event) -> bool {
        let must_find = if event.call == Call::Poll { self.due <= event.now } else { self.posted };
        self.settings.deadline <= event.now && (must_find || event.answer != Some(Answer::Nothing))
    }
}

impl Model {
    /// An idle timer, which has had the usual arming.
    pub fn new(subject: Subject) -> Self {
        Self {
            subject,
            timer: Timer::Idle,
            has_id: true,
            is_new_key: false,
            superseded: [Timer::Gone; 3],
        }
    }

    /// What `event` leaves, or `None` if it cannot have had its answer here.
    pub fn after(mut self, event: &Event, history: &[Event]) -> Option<Self> {
        match event.answer {
            Some(Answer::Locked) => return self.may_wait(event, history).then_some(self),
            Some(Answer::Nothing) if self.may_miss(event, history) => return Some(self),
            Some(Answer::Done) if event.call == Call::Post && self.may_miss(event, history) => {
                return Some(self);
            }
            _ => {}
        }
        let is_killed_take =
            |other: &Event| matches!(other.call, Call::Poll | Call::Take) && other.answer.is_none();
        let fits = match (self.apply(event), event.answer) {
            (_, None) => true,
            // A take that is killed may count an attempt that nobody saw.
            (
                Answer::Delivered { settings, missed, attempt: least },
                Some(answer @ Answer::Delivered { attempt, .. }),
            ) if attempt > least && history.iter().any(is_killed_take) => {
                answer == Answer::Delivered { settings, missed, attempt }
            }
            (expected, Some(answer)) => expected == answer,
        };
        fits.then_some(self)
    }

    /// Makes the call, and returns its answer.
    fn apply(&mut self, event: &Event) -> Answer {
        let Event { actor, call, now, delivery, .. } = *event;
        match call {
            Call::Arm(_) | Call::Stop | Call::Free if !self.has_id => Answer::Stale,
            Call::Arm(_) | Call::Stop if self.runs_elsewhere(actor) => Answer::Running,
            Call::Arm(change) => self.arm(change, actor),
            Call::Stop => self.stop(actor),
            Call::Free | Call::CancelKey => self.free(actor),
            Call::ArmKey(change) => {
                if self.runs_elsewhere(actor) || matches!(self.timer, Timer::Gone) {
                    (self.has_id, self.is_new_key) = (false, true);
                }
                self.arm(change, actor)
            }
            Call::ArmIfAbsent(change) => self.arm_if_absent(change, event),
            Call::Post => self.post(now),
            Call::Poll | Call::Take => self.take(event),
            Call::Finish | Call::FinishOlder => self.finish(delivery),
            Call::GiveBack => self.give_back(|open| open.number == delivery, None),
            Call::GiveBackUntil => self.give_back(|open| open.number == delivery, Some(RETRY_AT)),
            Call::Leave | Call::Die => {
                if self.subject.kind == Kind::Owned && actor == Actor::First {
                    self.free(actor);
                }
                self.give_back(|open| open.consumer == actor, None)
            }
            Call::Reclaim | Call::Grow | Call::ReplaceBystanders | Call::Stall | Call::Unstall => {
                Answer::Done
            }
        }
    }

    fn runs_elsewhere(&self, actor: Actor) -> bool {
        matches!(self.timer, Timer::Running(_, delivery) if delivery.consumer != actor)
    }

    fn arm(&mut self, change: Change, actor: Actor) -> Answer {
        self.timer = Timer::Armed(Expiry::new(change.settings(actor, self.subject.periodic)));
        Answer::Done
    }

    fn arm_if_absent(&mut self, change: Change, event: &Event) -> Answer {
        match self.timer {
            Timer::Gone | Timer::Idle => {}
            Timer::Running(expiry, _) if !expiry.settings.periodic => {
                let vacancy = self.superseded.iter_mut().find(|timer| matches!(timer, Timer::Gone));
                *vacancy.expect("no schedule supersedes more") = self.timer;
            }
            Timer::Armed(_) | Timer::Running(..) => return Answer::Present,
        }
        (self.has_id, self.is_new_key) = (false, true);
        self.arm(change, event.actor)
    }

    /// The key's own timer comes first.
    fn timers(&mut self) -> impl Iterator<Item = &mut Timer> {
        [&mut self.timer].into_iter().chain(&mut self.superseded)
    }

    /// What a stop or a free is told.
    fn found(&self, actor: Actor) -> Answer {
        match self.timer {
            Timer::Gone | Timer::Idle => Answer::NotPending,
            Timer::Running(..) if self.runs_elsewhere(actor) => Answer::Running,
            Timer::Running(expiry, _) if !expiry.settings.periodic => Answer::NotPending,
            Timer::Armed(_) | Timer::Running(..) => Answer::Cancelled,
        }
    }

    fn stop(&mut self, actor: Actor) -> Answer {
        let found = self.found(actor);
        match &mut self.timer {
            Timer::Running(expiry, delivery) if !expiry.settings.periodic => {
                delivery.stopped = true
            }
            timer => *timer = Timer::Idle,
        }
        found
    }

    fn free(&mut self, actor: Actor) -> Answer {
        let found = self.found(actor);
        (self.timer, self.has_id) = (Timer::Gone, false);
        found
    }

    fn post(&mut self, now: u64) -> Answer {
        for timer in self.timers() {
            if let Timer::Armed(expiry) = timer {
                expiry.posted |= expiry.due <= now;
            }
        }
        Answer::Done
    }

    /// Of several expiries that are due, it takes the one that the event has seen.
    fn take(&mut self, event: &Event) -> Answer {
        let fits = |settings| match event.answer {
            Some(Answer::Delivered { settings: seen, .. }) => seen == settings,
            _ => true,
        };
        let has_attempt = |expiry: &Expiry| matches!(event.answer, Some(Answer::Delivered { attempt, .. }) if attempt > expiry.seen);
        let armed = self.timers().filter_map(|timer| match *timer {
            Timer::Armed(expiry) if fits(expiry.settings) && expiry.is_taken_by(event) => {
                Some((expiry, timer))
            }
            _ => None,
        });
        let likeliest = armed.max_by_key(|(expiry, _)| (has_attempt(expiry), expiry.seen));
        let Some((mut expiry, timer)) = likeliest else { return Answer::Nothing };
        let Expiry { settings, seen, .. } = expiry;
        let missed = if settings.periodic { (event.now - settings.deadline) / PERIOD } else { 0 };
        let next = settings.deadline + (missed + 1) * PERIOD;
        let (number, consumer) = (event.delivery, event.actor);
        expiry.seen += u16::from(event.answer.is_some());
        *timer = Timer::Running(expiry, Delivery { number, consumer, next, stopped: false });
        Answer::Delivered { settings, missed, attempt: seen + 1 }
    }

    fn finish(&mut self, number: usize) -> Answer {
        self.end_deliveries(
            |open| open.number == number,
            |Expiry { settings, .. }, delivery| {
                settings
                    .periodic
                    .then(|| Expiry::new(Settings { deadline: delivery.next, ..settings }))
            },
        )
    }

    fn give_back(&mut self, ends: impl Fn(Delivery) -> bool, until: Option<u64>) -> Answer {
        self.end_deliveries(ends, |Expiry { mut settings, seen, .. }, delivery| {
            let due = until.unwrap_or(settings.deadline);
            if !settings.periodic {
                settings.deadline = due;
            }
            (!delivery.stopped).then_some(Expiry { settings, due, posted: false, seen })
        })
    }

    /// `next` gives the expiry that follows each delivery that `ends`, unless that was the last.
    fn end_deliveries(
        &mut self,
        ends: impl Fn(Delivery) -> bool,
        next: impl Fn(Expiry, Delivery) -> Option<Expiry>,
    ) -> Answer {
        let retired = match self.subject.kind {
            Kind::Keyed | Kind::SingleUse => Timer::Gone,
            Kind::Polled | Kind::Served | Kind::Owned => Timer::Idle,
        };
        for timer in self.timers() {
            if let Timer::Running(expiry, delivery) = *timer
                && ends(delivery)
            {
                *timer = next(expiry, delivery).map_or(retired, Timer::Armed);
            }
        }
        self.has_id &= !matches!(self.timer, Timer::Gone);
        Answer::Done
    }

    /// Whether the guarantees let `event` wait for a call that is paused.
    fn may_wait(&self, event: &Event, history: &[Event]) -> bool {
        let mut paused = history.iter().filter(|other| other.surrounds(event));
        let has_polled = history.iter().any(|e| e.call == Call::Poll && e.precedes(event));
        let adds_key = self.is_new_key || !matches!(self.timer, Timer::Armed(_));
        paused.any(|paused| match paused.call {
            Call::Arm(change) => {
                (has_polled || self.rewrites(change)) && !matches!(event.call, Call::Free)
            }
            Call::ArmKey(change) => self.rewrites(change) || adds_key,
            Call::ArmIfAbsent(_) => adds_key,
            _ => false,
        })
    }

    /// Whether an arm gives the timer a new argument or period. Every start has the usual ones.
    fn rewrites(&self, change: Change) -> bool {
        change == Change::OtherArg || change == Change::OtherKind && !self.subject.periodic
    }

    /// Whether the guarantees let a poll, a post or a take pass over an expiry that is due.
    fn may_miss(&self, event: &Event, history: &[Event]) -> bool {
        let mut others = history.iter().filter(|other| other.overlaps(event));
        self.may_wait(event, history)
            || others.any(|other| {
                // What is armed during a poll waits for the next. A served slot waits for its
                // service core, and what a dead process held waits for the reclaimer.
                event.surrounds(other) || other.call == Call::Post || other.is_departure()
            })
    }
}
