//! Timers that are named by a key. `format/keys.rs` has the cells and the index.
//!
//! A key that has a timer is re-armed and cancelled through that timer's id, like any other. What
//! is new is that no key may ever have two timers, and that no lock may see to it, since a holder
//! that paused would hold up other keys. So whoever adds a key:
//!
//! 1. claims a record, writes the key, and enters it in the index;
//! 2. searches the index for *rivals*: other claims with that key. Of two that race, at least one
//!    sees the other. The one with the higher record steps aside, and the other waits for that;
//! 3. removes the hints of the key's former timers, or a busy key would fill the index;
//! 4. arms the record, which is the commit.
//!
//! A timer that another thread is delivering cannot be re-armed, so its key gets a new record. That
//! claim saves its whole arming, as `Replacing`, and commits by marking the old timer as superseded.
//! Whoever meets the claim of a dead process arms it if the old timer has that mark, and otherwise
//! gives it up.

use super::peer::Patience;
use super::records::{Handle, Holders, Records, Timer, rank};
use super::timer::{Arming, Engine, Found};
use crate::format::*;
use crate::sync::fence;
use crate::{Fault, Host, Result};

/// What arming a key did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keyed {
    Armed(TimerId),
    /// It was to be armed only if absent, and this timer is left as it is.
    Present(TimerId),
}

/// How an attempt to add a key ended.
enum Attempt<'a> {
    Added(TimerId),
    /// The key has a timer after all.
    LookAgain,
    /// This claim goes first.
    Yielded((Timer<'a>, State)),
}

#[derive(Clone, Copy)]
pub(super) enum KeyFlaw {
    Lost,
    Doubled,
}

pub struct Keys<'e, 'a, H>(&'e Engine<'a, H>);

impl<'a, H: Host> Engine<'a, H> {
    #[inline]
    pub fn keys(&self) -> Keys<'_, 'a, H> {
        Keys(self)
    }
}

impl<'e, 'a, H: Host> Keys<'e, 'a, H> {
    #[inline]
    fn records(&self) -> Records<'e, 'a> {
        self.0.records()
    }

    /// Arms the timer of `key` in the arming's callback ID, which is made if there is none. With
    /// `if_absent`, one that still has an expiry to come is left as it is, and a delivery that is
    /// under way comes again unless it is finished.
    #[inline]
    pub fn arm(&self, key: &[u8], arming: &Arming, if_absent: bool) -> Result<Keyed> {
        let key = self.0.segment.hash_key(arming.callback, key)?;
        let (arming, mut wait) =
            (Arming { free_on_delivery: false, ..*arming }, H::Wait::default());
        loop {
            // Adding a key searches for it anyway.
            let glance = self.0.segment.glance(&key)?;
            let may_exist = glance.record.is_some() || !glance.is_complete;
            if may_exist && let Some((handle, state)) = self.timer_of(&key, glance)? {
                let id = self.records().id(handle);
                if !if_absent {
                    match self.0.arm(id, &arming) {
                        Err(Fault::StaleTimer | Fault::Running(_)) => {}
                        outcome => return outcome.map(|()| Keyed::Armed(id)),
                    }
                } else if state.is(Phase::Arming) {
                    self.0.lists().await_arming(handle.timer(), state, Patience::Full)?;
                    continue;
                } else if state.has_expiry_to_come() {
                    return Ok(Keyed::Present(id));
                }
            }
            match self.add(&key, arming, if_absent)? {
                Attempt::Added(id) => return Ok(Keyed::Armed(id)),
                Attempt::LookAgain => {}
                Attempt::Yielded(rival) => self.await_rival(rival, &mut wait)?,
            }
        }
    }

    /// The timer of `key`.
    #[inline]
    pub fn find(&self, callback: CallbackId, key: &[u8]) -> Result<Option<TimerId>> {
        self.0.check_callback(callback)?;
        let key = self.0.segment.hash_key(callback, key)?;
        let timer = self.timer_of(&key, self.0.segment.glance(&key)?)?;
        Ok(timer.map(|(handle, _)| self.records().id(handle)))
    }

    /// Frees the timer of `key`, as [`Engine::free`] does.
    #[inline]
    pub fn cancel(&self, callback: CallbackId, key: &[u8]) -> Result<Found> {
        while let Some(id) = self.find(callback, key)? {
            match self.0.free(id) {
                Err(Fault::StaleTimer) => {}
                outcome => return outcome,
            }
        }
        Ok(Found::NotPending)
    }

    #[inline(always)]
    fn timer_of(&self, key: &HashedKey, glance: Glance) -> Result<Option<(Handle<'a>, State)>> {
        let guess = glance.record.map(|index| self.records().holder_at(index, key));
        match guess.transpose()?.flatten() {
            Some((handle, state)) if state.is_allocated() => Ok(Some((handle, state))),
            _ => self.search(key),
        }
    }

    #[inline(never)]
    fn search(&self, key: &HashedKey) -> Result<Option<(Handle<'a>, State)>> {
        let (replacements, mut wait) =
            (&self.0.segment.tables.keys.replacements, H::Wait::default());
        loop {
            let before = replacements.load();
            match self.records().holders(key, None)? {
                // It may be between its old timer and its new one.
                Holders { timer: None, rival: Some(rival), .. } if !rival.1.is(Phase::Claimed) => {
                    self.await_rival(rival, &mut wait)?;
                }
                // The search may have come too early for a new timer, and too late for the old.
                Holders { timer: None, .. } if replacements.load() != before => {}
                holders => return Ok(holders.timer),
            }
        }
    }

    /// Lets a moment pass for the agent of a claim, or does its work if it is dead.
    #[cold]
    fn await_rival(&self, (timer, claim): (Timer<'a>, State), wait: &mut H::Wait) -> Result<()> {
        let agent = self.0.holder_at(claim.process().unwrap_or_default());
        if !self.0.is_alive(agent) {
            return self.inherit_claim(timer, claim);
        }
        if self.0.host.wait(wait) { Ok(()) } else { Err(Fault::Locked(agent)) }
    }

    #[inline(never)]
    fn add(&self, key: &HashedKey, arming: Arming, if_absent: bool) -> Result<Attempt<'a>> {
        let (engine, records) = (self.0, self.records());
        engine.check_callback(key.callback)?;
        engine.registry().await_slot(arming.slot)?;
        let timer = engine.unless_full(|| records.claim(engine.me, false))?;
        let handle = timer.handle();
        let attempt = engine.segment.write_key(timer.index, key).and_then(|()| {
            // From here on, releasing the record removes its hint.
            records.update(timer, |claim| claim.is(Phase::Claimed).then(|| claim.give_key()));
            let hint = engine.segment.index_key(timer.index, key)?;
            self.outlast_rivals(timer, hint, key, &arming, if_absent)
        });
        if !matches!(attempt, Ok(Attempt::Added(_))) {
            records.abandon(handle, engine.me);
        }
        attempt
    }

    /// Steps 2 to 4.
    fn outlast_rivals(
        &self,
        timer: Timer<'a>,
        hint: KeyHint,
        key: &HashedKey,
        arming: &Arming,
        if_absent: bool,
    ) -> Result<Attempt<'a>> {
        // Pairs with a rival's: we see its hint, or it sees ours.
        fence();
        let (records, mut wait) = (self.records(), H::Wait::default());
        let holders = loop {
            match records.holders(key, Some(timer.index))? {
                Holders { rival: Some(rival), .. } if rank(&rival) < (true, timer.index) => {
                    return Ok(Attempt::Yielded(rival));
                }
                Holders { rival: Some(rival), .. } => self.await_rival(rival, &mut wait)?,
                holders => break holders,
            }
        };
        // A rival in step 3 may have removed our hint, mistaking it for that of this record's
        // last timer. If so, start again.
        if !hint.is_there() {
            return Ok(Attempt::LookAgain);
        } else if holders.any_former {
            let is_former = |state: State| !state.is_allocated() && !state.is_claim();
            self.0.segment.unindex_if(key, |index| {
                Ok(records.holder_at(index, key)?.is_some_and(|(_, state)| is_former(state)))
            })?;
        }
        if let Some((old, state)) = holders.timer {
            let is_replaceable = match if_absent {
                true => !state.visible().has_expiry_to_come(),
                false => state.is(Phase::Running),
            };
            if !(is_replaceable && self.supersede(timer, arming, (old.timer(), state), if_absent)) {
                return Ok(Attempt::LookAgain);
            }
        }
        self.0.arm_claim(|| Ok(timer), arming).map(Attempt::Added)
    }

    /// Saves `arming` in a claim, and gives that the key of `old`, unless that has left its state.
    fn supersede(
        &self,
        claim: Timer<'a>,
        arming: &Arming,
        (old, state): (Timer<'a>, State),
        may_repeat: bool,
    ) -> bool {
        let (records, detail) = (self.records(), self.records().detail(claim));
        claim.record.arg.set(arming.arg);
        detail.note.set(arming.slot.0);
        arming.schedule.inspect(|&schedule| detail.set_schedule(schedule));
        records.update(claim, |now| now.is(Phase::Claimed).then(|| now.prepare(arming.target())));
        self.0.segment.tables.keys.replacements.fetch_add(1);
        records.commit(old, state.supersede(self.0.me, may_repeat)) && {
            // A periodic timer has left its entry behind.
            let _ = self.0.lists().put_in_place(old, &mut Default::default());
            true
        }
    }

    /// Arms or gives up the `claim` of a dead process, unless it has just changed.
    #[cold]
    pub(super) fn inherit_claim(&self, timer: Timer<'a>, claim: State) -> Result<()> {
        let (records, handle) = (self.records(), timer.handle());
        if !records.commit(timer, claim.adopt(self.0.me)) {
            return Ok(());
        }
        match self.arm_if_committed(timer) {
            // It is left for a process that can see the whole segment.
            Err(fault) if fault.is_out_of_reach() => {
                let dead = Holder::NOBODY.successor(claim.process().unwrap_or_default());
                records.update(timer, |now| {
                    (now.is_claim() && handle.is_current()).then(|| now.adopt(dead))
                });
                Err(fault)
            }
            _ => {
                records.abandon(handle, self.0.me);
                Ok(())
            }
        }
    }

    fn arm_if_committed(&self, timer: Timer<'a>) -> Result<()> {
        let (segment, claim, detail) =
            (&self.0.segment, timer.state(), self.records().detail(timer));
        if claim.is(Phase::Claimed) {
            return Ok(());
        }
        let Some((callback, key)) = segment.key_of(timer.index, claim)? else { return Ok(()) };
        // In this order, since the old timer confirms its successor before it leaves the index.
        let old = self.records().holders(&segment.hash_key(callback, key.as_bytes())?, None)?;
        if !(old.any_superseded || timer.state().is(Phase::Succeeding)) {
            return Ok(());
        }
        let arming = Arming {
            slot: SlotId(detail.note.get()),
            lcore: claim.list().lcore(),
            deadline: timer.deadline(),
            schedule: claim.has(Flags::PERIODIC).then(|| detail.schedule()).transpose()?,
            callback,
            arg: timer.record.arg.get(),
            free_on_delivery: false,
        };
        self.0.arm_claim(|| Ok(timer), &arming).map(drop)
    }

    /// Why a timer cannot be found by its key, if it has one.
    pub(super) fn examine(&self, timer: Timer<'a>) -> Result<Option<KeyFlaw>> {
        let (segment, records, handle) = (&self.0.segment, self.records(), timer.handle());
        let Ok(state) = handle.state() else { return Ok(None) };
        let Some((callback, key)) = segment.key_of(timer.index, state)? else { return Ok(None) };
        let key = segment.hash_key(callback, key.as_bytes())?;
        let flaw = match records.holders(&key, Some(timer.index))?.timer {
            Some(_) => Some(KeyFlaw::Doubled),
            None => records.holders(&key, None)?.timer.is_none().then_some(KeyFlaw::Lost),
        };
        Ok(flaw.filter(|_| handle.state().is_ok()))
    }

    /// Enters a lost key in the index again. Returns whether the timer had to be freed instead.
    pub(super) fn repair(&self, timer: Timer<'a>) -> Result<bool> {
        let (segment, id) = (&self.0.segment, self.records().id(timer.handle()));
        match (self.examine(timer)?, segment.key_of(timer.index, timer.state())?) {
            (Some(KeyFlaw::Doubled), _) => Ok(self.0.free(id).is_ok()),
            (Some(KeyFlaw::Lost), Some((callback, key))) => segment
                .index_key(timer.index, &segment.hash_key(callback, key.as_bytes())?)
                .map(|_| false),
            _ => Ok(false),
        }
    }
}
