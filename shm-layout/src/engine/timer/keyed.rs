//! Timers that are named by a key. `format/keys.rs` has the cells and the index.
//!
//! A key that has a timer is re-armed and cancelled through that timer's id, like any other. What
//! is new is that no key may ever have two timers, and that no lock may see to it, since a holder
//! that paused would hold up other keys. So whoever adds a key:
//!
//! 1. claims a record, writes the key, and enters it in the index;
//! 2. searches the index for *rivals*: other claims with that key. Of two that race, at least one
//!    sees the other. The one with the higher record steps aside, and the other waits for that;
//! 3. arms the record, which is the commit.
//!
//! A timer that another thread is delivering cannot be re-armed, so its key gets a new record, and
//! the old one is freed just before step 3. Such a claim is first marked [`State::REPLACING`], with
//! its whole arming. That mark is then the commit: after a death, the reclaimer does the rest.
//!
//! A freed timer keeps its record until its delivery ends. Its entry is removed before step 3, or a
//! busy key with a slow consumer would fill the index.

use super::cancel::Fate;
use crate::engine::locking::Patience;
use crate::engine::{Arming, Engine, Found, Timer};
use crate::format::{CallbackId, Glance, HashedKey, KeyEntry, Phase, SlotId, State, TimerId};
use crate::sync::fence;
use crate::{Fault, Host, Result};

/// What arming a key did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keyed {
    Armed(TimerId),
    /// It was to be armed only if absent, and this timer is left as it is.
    Present(TimerId),
}

/// The records that have one key.
#[derive(Default)]
struct Holders<'a> {
    timer: Option<(Timer<'a>, State)>,
    /// The claim that others must give way to.
    rival: Option<(Timer<'a>, State)>,
    /// Whether some have been freed, but not released.
    any_doomed: bool,
}

/// How an attempt to add a key ended.
enum Attempt {
    Added(TimerId),
    /// The key has a timer after all.
    LookAgain,
    /// A claim in this state goes first.
    Yielded(State),
}

impl<'a, H: Host> Engine<'a, H> {
    /// Arms the timer of `key` in the arming's callback ID, which is made if there is none. With
    /// `if_absent`, one that still has an expiry to come is left as it is.
    #[inline]
    pub fn arm_key(&self, key: &[u8], arming: &Arming, if_absent: bool) -> Result<Keyed> {
        let key = self.segment.hash_key(arming.callback, key)?;
        let (arming, mut wait) =
            (Arming { free_on_delivery: false, ..*arming }, H::Wait::default());
        loop {
            // Adding a key searches for it anyway.
            let glance = self.segment.glance(&key)?;
            let may_exist = glance.record.is_some() || !glance.is_complete;
            if may_exist && let Some((timer, state)) = self.timer_of(&key, glance)? {
                let id = self.segment.timer_id(timer.index(), state);
                if !if_absent {
                    match self.arm(id, &arming) {
                        Err(Fault::StaleTimer | Fault::Running(_)) => {}
                        outcome => return outcome.map(|()| Keyed::Armed(id)),
                    }
                } else if state.is(Phase::Arming) {
                    self.await_arming(timer, state, Patience::Full)?;
                    continue;
                } else if state.has_expiry_to_come() {
                    return Ok(Keyed::Present(id));
                }
            }
            match self.add_key(&key, arming, if_absent)? {
                Attempt::Added(id) => return Ok(Keyed::Armed(id)),
                Attempt::LookAgain => {}
                Attempt::Yielded(rival) => self.await_rival(rival, &mut wait)?,
            }
        }
    }

    /// The timer of `key`.
    #[inline]
    pub fn find_key(&self, callback: CallbackId, key: &[u8]) -> Result<Option<TimerId>> {
        self.check_callback(callback)?;
        let key = self.segment.hash_key(callback, key)?;
        let timer = self.timer_of(&key, self.segment.glance(&key)?)?;
        Ok(timer.map(|(timer, state)| self.segment.timer_id(timer.index(), state)))
    }

    /// Frees the timer of `key`, as [`Engine::free`] does.
    #[inline]
    pub fn cancel_key(&self, callback: CallbackId, key: &[u8]) -> Result<Found> {
        while let Some(id) = self.find_key(callback, key)? {
            match self.free(id) {
                Err(Fault::StaleTimer) => {}
                outcome => return outcome,
            }
        }
        Ok(Found::NotPending)
    }

    #[inline(always)]
    fn timer_of(&self, key: &HashedKey, glance: Glance) -> Result<Option<(Timer<'a>, State)>> {
        let guess = glance.record.map(|index| self.holder_at(index, key));
        match guess.transpose()?.flatten() {
            Some((timer, state)) if state.is_allocated() => Ok(Some((timer, state))),
            _ => self.search_for_timer(key),
        }
    }

    #[inline(never)]
    fn search_for_timer(&self, key: &HashedKey) -> Result<Option<(Timer<'a>, State)>> {
        let (replacements, mut wait) = (&self.segment.tables.keys.replacements, H::Wait::default());
        loop {
            let before = replacements.load();
            match self.holders(key, None)? {
                // It is between its old timer and its new one.
                Holders { timer: None, rival: Some((_, rival)), .. }
                    if rival.has(State::REPLACING) =>
                {
                    self.await_rival(rival, &mut wait)?;
                }
                // The search may have come too early for a new timer, and too late for the old.
                Holders { timer: None, .. } if replacements.load() != before => {}
                holders => return Ok(holders.timer),
            }
        }
    }

    /// Record `index` and its state, if it has `key`.
    #[inline(always)]
    fn holder_at(&self, index: u32, key: &HashedKey) -> Result<Option<(Timer<'a>, State)>> {
        let record = match self.timer(TimerId(index.into())) {
            Err(Fault::StaleTimer) => return Ok(None),
            timer => timer?.record,
        };
        let state = record.state();
        let has_key = self.segment.has_key(index, state, key)?
            && record.state().generation() == state.generation();
        Ok(has_key.then(|| (Timer::new(record, index, state), state)))
    }

    fn holders(&self, key: &HashedKey, except: Option<u32>) -> Result<Holders<'a>> {
        let mut holders = Holders::default();
        self.segment.search_key(key, |index| {
            match self.holder_at(index, key)?.filter(|_| Some(index) != except) {
                Some(timer @ (_, state)) if state.is_allocated() => holders.timer = Some(timer),
                Some(claim @ (_, state)) if state.is(Phase::Claimed) => {
                    holders.rival = holders.rival.into_iter().chain([claim]).min_by_key(rank);
                }
                Some((_, state)) => holders.any_doomed |= state.has(State::DOOMED),
                None => {}
            }
            Ok(())
        })?;
        Ok(holders)
    }

    /// Lets a moment pass for the process that has a claim, or reclaims it if it is dead.
    #[cold]
    fn await_rival(&self, rival: State, wait: &mut H::Wait) -> Result<()> {
        let holder = self.runner_of(rival);
        let goes_on = self.reclaim_entry(holder.entry()).is_some() || self.host.wait(wait);
        if goes_on { Ok(()) } else { Err(Fault::Locked(holder)) }
    }

    #[inline(never)]
    fn add_key(&self, key: &HashedKey, arming: Arming, if_absent: bool) -> Result<Attempt> {
        self.check_callback(key.callback)?;
        self.await_slot(arming.slot)?;
        let (timer, claimed) = self.unless_full(|| self.claim(false))?;
        // From here on, releasing the record removes its entry.
        timer.record.commit(claimed.with(State::KEYED));
        let (timer, claimed) = self.timer_at(timer.index())?;
        let attempt = self
            .segment
            .write_key(timer.index(), claimed, key)
            .and_then(|()| self.segment.index_key(timer.index(), key))
            .and_then(|entry| {
                self.outlast_rivals((timer, claimed), entry, key, &arming, if_absent)
            });
        if !matches!(attempt, Ok(Attempt::Added(_))) {
            self.abandon(timer);
        }
        attempt
    }

    /// Steps 2 and 3.
    fn outlast_rivals(
        &self,
        claim @ (timer, claimed): (Timer<'a>, State),
        entry: KeyEntry,
        key: &HashedKey,
        arming: &Arming,
        if_absent: bool,
    ) -> Result<Attempt> {
        // Pairs with a rival's: we see its entry, or it sees ours.
        fence();
        let mut wait = H::Wait::default();
        let (old, any_doomed) = loop {
            match self.holders(key, Some(timer.index()))? {
                Holders { rival: None, timer, any_doomed } => break (timer, any_doomed),
                Holders { rival: Some(rival), .. } if rank(&rival) < rank(&claim) => {
                    return Ok(Attempt::Yielded(rival.1));
                }
                Holders { rival: Some((_, rival)), .. } => self.await_rival(rival, &mut wait)?,
            }
        };
        // A rival that is done now may have taken ours for the entry of this record's last timer.
        if !entry.is_there() {
            return Ok(Attempt::LookAgain);
        } else if any_doomed {
            self.segment.unindex_if(key, |index| {
                Ok(self.holder_at(index, key)?.is_some_and(|(_, state)| state.has(State::DOOMED)))
            })?;
        }
        match old {
            None => self.arm_claimed(|| Ok(claim), arming).map(Attempt::Added),
            Some((_, old)) if !if_absent && !old.is(Phase::Running) => Ok(Attempt::LookAgain),
            Some(_) => {
                let replacing = self.mark_replacing(timer, claimed, arming, if_absent);
                self.replace_timer((timer, replacing), key, arming)
            }
        }
    }

    /// Saves `arming` in a claimed record, for [`Engine::finish_replacing`].
    fn mark_replacing(
        &self,
        timer: Timer,
        claimed: State,
        arming: &Arming,
        if_absent: bool,
    ) -> State {
        timer.record.deadline().set(arming.deadline);
        timer.record.arg.set(arming.arg);
        timer.record.entry.set(arming.slot.0);
        arming.schedule.into_iter().for_each(|schedule| self.detail(timer).set_schedule(schedule));
        let state = claimed
            .with_list(arming.list())
            .with(State::REPLACING)
            .with(if if_absent { State::IF_ABSENT } else { 0 })
            .with(if arming.schedule.is_some() { State::PERIODIC } else { 0 });
        // Commit.
        timer.record.commit(state);
        state
    }

    /// Frees the timer of `key`, and arms a claim that is `REPLACING` in its place.
    fn replace_timer(
        &self,
        claim: (Timer, State),
        key: &HashedKey,
        arming: &Arming,
    ) -> Result<Attempt> {
        self.segment.tables.keys.replacements.fetch_add(1);
        while let Some((old, _)) = self.holders(key, None)?.timer {
            let is_present =
                |state: State| state.has_expiry_to_come() || old.record.state().is(Phase::Arming);
            let check = |state| match claim.1.has(State::IF_ABSENT) && is_present(state) {
                true => Err(Fault::NameTaken),
                false => Ok(()),
            };
            match self.end(old, Fate::Free, check, |id| self.lock_to_free(id)) {
                Ok(_) | Err(Fault::StaleTimer) => {}
                Err(Fault::NameTaken) => return Ok(Attempt::LookAgain),
                Err(fault) => return Err(fault),
            }
        }
        self.arm_claimed(|| Ok(claim), arming).map(Attempt::Added)
    }

    /// Does the rest for a dead process whose claim is `replacing`.
    #[cold]
    pub(in crate::engine) fn finish_replacing(&self, timer: Timer, replacing: State) -> Result<()> {
        let finish = || {
            let Some((callback, key)) = self.segment.key_of(timer.index(), replacing)? else {
                return Ok(());
            };
            let schedule = replacing.has(State::PERIODIC).then(|| self.detail(timer).schedule());
            let arming = Arming {
                slot: SlotId(timer.record.entry.get()),
                lcore: replacing.list().lcore(),
                deadline: timer.record.deadline().get(),
                schedule: schedule.transpose()?,
                callback,
                arg: timer.record.arg.get(),
                free_on_delivery: false,
            };
            let key = self.segment.hash_key(callback, key.as_bytes())?;
            self.replace_timer((timer, replacing), &key, &arming).map(drop)
        };
        match finish() {
            Err(fault) if fault.is_out_of_reach() => return Err(fault),
            _ => self.abandon(timer),
        }
        Ok(())
    }

    /// Gives up a claim, unless it has been armed.
    fn abandon(&self, timer: Timer) {
        let state = timer.record.state();
        if state.is(Phase::Claimed) && state.generation() == timer.generation() {
            // The new generation tells rivals that the claim is over, even if we pause here.
            timer.record.commit(self.freed(state));
            self.release(timer, self.freed(state));
        }
    }

    /// Why a timer that is in `state` cannot be found by its key, if it has one.
    pub(in crate::engine) fn examine_key(
        &self,
        timer: Timer,
        state: State,
    ) -> Result<Option<KeyFlaw>> {
        let Some((callback, key)) = self.segment.key_of(timer.index(), state)? else {
            return Ok(None);
        };
        let key = self.segment.hash_key(callback, key.as_bytes())?;
        let flaw = match self.holders(&key, Some(timer.index()))?.timer {
            Some(_) => Some(KeyFlaw::Doubled),
            None => self.holders(&key, None)?.timer.is_none().then_some(KeyFlaw::Lost),
        };
        Ok(flaw.filter(|_| state.is_allocated() && timer.state().is_ok()))
    }

    /// Enters a lost key in the index again. Returns whether the timer had to be freed instead.
    pub(in crate::engine) fn repair_key(&self, timer: Timer, state: State) -> Result<bool> {
        match (self.examine_key(timer, state)?, self.segment.key_of(timer.index(), state)?) {
            (Some(KeyFlaw::Doubled), _) => {
                Ok(self.free(self.segment.timer_id(timer.index(), state)).is_ok())
            }
            (Some(KeyFlaw::Lost), Some((callback, key))) => {
                let key = self.segment.hash_key(callback, key.as_bytes())?;
                self.segment.index_key(timer.index(), &key).map(|_| false)
            }
            _ => Ok(false),
        }
    }
}

#[derive(Clone, Copy)]
pub(in crate::engine) enum KeyFlaw {
    Lost,
    Doubled,
}

/// Of two claims with one key, the one that ranks lower goes first.
fn rank(&(timer, state): &(Timer, State)) -> (bool, u32) {
    (!state.has(State::REPLACING), timer.index())
}
