//! Handles that are many, short-lived, and closed by their one use.
//!
//! Unlike those of a [`Table`](crate::handle::Table) they need no pins: of the threads that use one,
//! a compare-and-swap picks the one that gets the object. There is no lock for a fork to strand.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use crate::error::{Failure, Result};
use crate::handle::{CHANGING, Kind, VACANT, not_open};

const PLACES: usize = 1 << 16;
/// Set in every handle, and in none of a table's.
const MARK: usize = 1 << 62;

/// The objects of type `T` that C knows as `*mut K`.
pub(crate) struct Shelf<K, T> {
    places: [Place<T>; PLACES],
    /// Handles are numbered in turn, and a number whose place is taken is passed over.
    serial: AtomicUsize,
    kind: PhantomData<fn(K)>,
}

struct Place<T> {
    /// `VACANT`, `CHANGING` or a handle.
    state: AtomicUsize,
    /// From `Box::into_raw`, while the state is a handle.
    object: AtomicPtr<T>,
}

impl<K: Kind, T: Send> Shelf<K, T> {
    pub(crate) const fn new() -> Self {
        Self {
            places: [const {
                Place { state: AtomicUsize::new(VACANT), object: AtomicPtr::new(ptr::null_mut()) }
            }; PLACES],
            serial: AtomicUsize::new(0),
            kind: PhantomData,
        }
    }

    /// Gives a handle to what `make` makes. A full shelf is refused before `make` is run.
    pub(crate) fn put(&self, make: impl FnOnce() -> Result<T>) -> Result<*mut K> {
        let claim = |index: &usize| {
            self.places[*index].state.compare_exchange(VACANT, CHANGING, Acquire, Relaxed).is_ok()
        };
        let start = self.serial.load(Relaxed);
        let index = (start..start + PLACES).map(|n| n % PLACES).find(claim).ok_or_else(|| {
            let why = format_args!("{PLACES} {} handles are open; end some", K::NAME);
            Failure::new(libc::EMFILE, why)
        })?;
        let (handle, place) = (self.new_handle(index), &self.places[index]);
        let object = make().inspect_err(|_| place.state.store(VACANT, Release))?;
        place.object.store(Box::into_raw(Box::new(object)), Relaxed);
        place.state.store(handle, Release);
        Ok(ptr::without_provenance_mut(handle))
    }

    /// An unused handle for the place at `index`. The next search begins after that place.
    fn new_handle(&self, index: usize) -> usize {
        let next = |serial: usize| serial + index.wrapping_sub(serial) % PLACES;
        let (Ok(serial) | Err(serial)) =
            self.serial.fetch_update(Relaxed, Relaxed, |serial| Some(next(serial) + 1));
        MARK | next(serial)
    }

    /// Closes `handle`, and gives its object.
    pub(crate) fn take(&self, handle: *mut K) -> Result<T> {
        let (handle, place) = (handle.addr(), &self.places[handle.addr() % PLACES]);
        if handle & MARK == 0
            || place.state.compare_exchange(handle, CHANGING, Acquire, Relaxed).is_err()
        {
            return Err(not_open::<K>(handle));
        }
        // SAFETY: `put` made the box before it stored the handle, and only one thread wins that.
        let object = unsafe { Box::from_raw(place.object.load(Relaxed)) };
        place.state.store(VACANT, Release);
        Ok(*object)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Test;

    impl Kind for Test {
        const NAME: &str = "test";
    }

    #[test]
    fn a_full_shelf_refuses_and_a_reused_place_gets_a_new_handle() {
        static SHELF: Shelf<Test, usize> = Shelf::new();
        let handles: Vec<_> = (0..PLACES).map(|n| SHELF.put(|| Ok(n)).unwrap()).collect();
        assert!(SHELF.put(|| unreachable!()).is_err());
        assert_eq!(SHELF.take(handles[700]), Ok(700));
        let reused = SHELF.put(|| Ok(1)).unwrap();
        assert!(SHELF.take(handles[700]).is_err());
        assert_eq!(SHELF.take(reused), Ok(1));
        assert_eq!(SHELF.take(handles[701]), Ok(701));
    }
}
