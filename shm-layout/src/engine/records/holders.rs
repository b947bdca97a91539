//! Finding the records that have a key. `keys.rs` has the rules.

use super::{Handle, Records, Timer};
use crate::format::{Flags, HashedKey, Phase, State};
use crate::{Fault, Result};

#[derive(Default)]
pub(in crate::engine) struct Holders<'a> {
    pub timer: Option<(Handle<'a>, State)>,
    /// The claim that others must give way to.
    pub rival: Option<(Timer<'a>, State)>,
    /// Whether some are no longer the key's timer, and whether one of those was superseded.
    pub any_former: bool,
    pub any_superseded: bool,
}

/// Of two claims with one key, the one that ranks lower goes first.
pub(in crate::engine) fn rank(&(timer, state): &(Timer, State)) -> (bool, u32) {
    (state.is(Phase::Claimed), timer.index)
}

impl<'a> Records<'_, 'a> {
    /// Record `index` and its state, if it has `key`.
    #[inline(always)]
    pub fn holder_at(self, index: u32, key: &HashedKey) -> Result<Option<(Handle<'a>, State)>> {
        let handle = match self.timer(index) {
            Err(Fault::StaleTimer) => return Ok(None),
            timer => timer?.handle(),
        };
        let state = handle.timer().state();
        Ok((self.0.has_key(index, state, key)? && handle.is_current()).then_some((handle, state)))
    }

    pub fn holders(self, key: &HashedKey, except: Option<u32>) -> Result<Holders<'a>> {
        let mut holders = Holders::default();
        self.0.search_key(key, |index| {
            match self.holder_at(index, key)?.filter(|_| Some(index) != except) {
                Some(timer @ (_, state)) if state.is_allocated() => holders.timer = Some(timer),
                Some((handle, state)) if state.is_claim() => {
                    let claim = (handle.timer(), state);
                    holders.rival = holders.rival.into_iter().chain([claim]).min_by_key(rank);
                }
                Some((_, state)) => {
                    holders.any_former = true;
                    holders.any_superseded |= state.has(Flags::SUPERSEDED);
                }
                None => {}
            }
            Ok(())
        })?;
        Ok(holders)
    }

    /// If the index cannot be mapped, the hint stays behind, and nobody believes it.
    #[inline(never)]
    pub(super) fn release_key(self, timer: Timer<'a>, freeing: State) {
        if freeing.has(Flags::SUPERSEDED) {
            let _ = self.confirm_successor(timer, freeing);
        }
        let _ = self.0.unindex_key(timer.index);
    }

    /// A superseded timer is the proof that its successor has the key, so that must be told before
    /// the proof goes.
    #[cold]
    fn confirm_successor(self, timer: Timer<'a>, freeing: State) -> Result<()> {
        let Some((callback, key)) = self.0.key_of(timer.index, freeing)? else { return Ok(()) };
        let key = self.0.hash_key(callback, key.as_bytes())?;
        // A later claim would have removed this timer's hint before it began `Replacing`.
        while let Some((claim, state)) = self.holders(&key, None)?.rival
            && state.is(Phase::Replacing)
            && self.holders(&key, None)?.any_superseded
            && !self.commit(claim, state.confirm())
        {}
        Ok(())
    }
}
