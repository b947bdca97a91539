//! What the calls of one schedule answered, and the search for an order that explains it.

use std::fmt;

use crate::calls::{Actor, Answer, Call};
use crate::model::Model;

/// The end of what has not ended.
const OPEN: u32 = u32::MAX;

/// A call, which takes effect at one moment between its beginning and its end.
///
/// A death is one too. It lasts until a reclaimer is through, and takes effect when that meets the timer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Event {
    pub actor: Actor,
    pub call: Call,
    /// The timers' clock, as the call read it.
    pub now: u64,
    /// The delivery that it begins or ends, as the number of the event that began it.
    pub delivery: usize,
    /// `None` if it was killed.
    pub answer: Option<Answer>,
    began: u32,
    ended: u32,
}

impl Event {
    pub fn is_departure(&self) -> bool {
        matches!(self.call, Call::Die | Call::Leave)
    }

    pub fn precedes(&self, other: &Self) -> bool {
        self.ended < other.began
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self != other && !self.precedes(other) && !other.precedes(self)
    }

    pub fn surrounds(&self, other: &Self) -> bool {
        self.began < other.began && other.ended < self.ended
    }
}

#[derive(Clone, Default, PartialEq)]
pub struct History {
    pub events: Vec<Event>,
    moment: u32,
}

impl History {
    /// Returns the event's number. It ends `delivery`, if one is given.
    pub fn begin(&mut self, actor: Actor, call: Call, now: u64, delivery: Option<usize>) -> usize {
        let (number, began) = (self.events.len(), self.next_moment());
        let delivery = delivery.unwrap_or(number);
        self.events.push(Event { actor, call, now, delivery, answer: None, began, ended: OPEN });
        number
    }

    pub fn end(&mut self, number: usize, answer: Answer) {
        let moment = self.next_moment();
        let event = &mut self.events[number];
        event.answer = Some(answer);
        if !event.is_departure() {
            event.ended = moment;
        }
    }

    /// A killed call takes effect before any call that starts after the death, or never.
    pub fn cut_short(&mut self, actor: Actor) {
        self.end_all(|event| event.actor == actor && !event.is_departure());
    }

    pub fn end_departures(&mut self) {
        self.end_all(Event::is_departure);
    }

    fn end_all(&mut self, chosen: impl Fn(&Event) -> bool) {
        let moment = self.next_moment();
        let open = self.events.iter_mut().filter(|event| event.ended == OPEN && chosen(event));
        open.for_each(|event| event.ended = moment);
    }

    fn next_moment(&mut self) -> u32 {
        self.moment += 1;
        self.moment
    }

    /// Looks for an order of the events in which `model` gives their answers. If there is none, it
    /// returns the event at which the longest try failed.
    pub fn explain(&self, model: Model) -> Result<(), Event> {
        self.explain_rest(model, &self.events).map_err(|(_, event)| event)
    }

    /// A failure comes with the number of events that were left.
    fn explain_rest(&self, model: Model, rest: &[Event]) -> Result<(), (usize, Event)> {
        let mut closest = None;
        for (position, event) in rest.iter().enumerate() {
            if rest[..position].iter().any(|earlier| earlier.precedes(event)) {
                continue;
            }
            let others = [&rest[..position], &rest[position + 1..]].concat();
            let happened = model.after(event, &self.events);
            let never_happened = event.answer.is_none().then_some(model);
            let mut failures = vec![(rest.len(), *event)];
            for model in happened.into_iter().chain(never_happened) {
                match self.explain_rest(model, &others) {
                    Ok(()) => return Ok(()),
                    Err(failure) => failures.push(failure),
                }
            }
            closest = closest.into_iter().chain(failures).min_by_key(|&(left, _)| left);
        }
        closest.map_or(Ok(()), Err)
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {:?}: ", self.actor, self.call)?;
        match self.answer {
            Some(answer) => write!(f, "{answer:?}"),
            None => write!(f, "killed"),
        }
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = |event: &Event| writeln!(f, "  {:3} to {:<3} {event}", event.began, event.ended);
        self.events.iter().try_for_each(line)
    }
}
