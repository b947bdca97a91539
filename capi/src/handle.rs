//! Handles that are safe to use after they are closed, or while they are being closed.
//!
//! A handle looks like a pointer, so that C checks its type, but is a number that names a place in
//! a static table and is never given out twice. A call *pins* the place, and then checks that the
//! handle is still the one there. Closing only marks the place: whoever takes out the last pin
//! drops the object. So nobody waits, and a callback may close the handle that it runs under.
//!
//! Pins are counted in [stripes](stripe), so that threads which share a handle write
//! to different cache lines. Pins and states are `SeqCst`: of a pin and a close that race, either the
//! pin sees the mark or the close sees the pin.

use std::ffi::c_int;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize};

use crate::error::{self, Failure, Result};
use crate::stripe::{self, STRIPES};

const PLACES: usize = 1024;

/// A place's state is one of these two, an open handle, or a handle marked `CLOSED`.
pub(crate) const VACANT: usize = 0;
pub(crate) const CHANGING: usize = 1;
const CLOSED: usize = 1 << 63;

/// Shared by all tables, so that a handle of another kind is refused too.
static SERIAL: AtomicUsize = AtomicUsize::new(1);

/// The C type of a handle.
pub(crate) trait Kind {
    const NAME: &str;
}

/// The objects of type `T` that C knows as `*mut K`.
pub(crate) struct Table<K, T> {
    places: [Place<T>; PLACES],
    pins: [[AtomicU32; PLACES]; STRIPES],
    kind: PhantomData<fn(K)>,
}

struct Place<T> {
    state: AtomicUsize,
    /// From `Box::into_raw`, while the state is a handle.
    object: AtomicPtr<T>,
}

/// Keeps an object from being dropped.
pub(crate) struct Pinned<'a, K: Kind, T: Send + Sync> {
    table: &'a Table<K, T>,
    place: &'a Place<T>,
    count: &'a AtomicU32,
    handle: usize,
}

impl<K: Kind, T: Send + Sync> Table<K, T> {
    pub(crate) const fn new() -> Self {
        Self {
            places: [const {
                Place { state: AtomicUsize::new(VACANT), object: AtomicPtr::new(ptr::null_mut()) }
            }; PLACES],
            pins: [const { [const { AtomicU32::new(0) }; PLACES] }; STRIPES],
            kind: PhantomData,
        }
    }

    /// Gives a handle to what `make` makes. A full table is refused before `make` is run.
    pub(crate) fn open(&self, make: impl FnOnce() -> Result<T>) -> Result<*mut K> {
        let claim = |p: &Place<T>| p.state.compare_exchange(VACANT, CHANGING, SeqCst, SeqCst);
        let index = self.places.iter().position(|place| claim(place).is_ok()).ok_or_else(|| {
            let why = format_args!("{PLACES} {} handles are open; close some", K::NAME);
            Failure::new(libc::EMFILE, why)
        })?;
        let place = &self.places[index];
        let object = make().inspect_err(|_| place.state.store(VACANT, SeqCst))?;
        let handle = SERIAL.fetch_add(1, SeqCst) * PLACES + index;
        place.object.store(Box::into_raw(Box::new(object)), SeqCst);
        place.state.store(handle, SeqCst);
        Ok(ptr::without_provenance_mut(handle))
    }

    #[inline]
    pub(crate) fn get(&self, handle: *mut K) -> Result<Pinned<'_, K, T>> {
        self.pin(handle.addr()).ok_or_else(|| not_open::<K>(handle.addr()))
    }

    /// [`error::call`] and [`Table::get`] in one, for the calls whose speed matters. No panic gets
    /// as far as the pin, so that needs no clean-up, and stays in registers.
    #[inline(always)]
    pub(crate) fn call(
        &self,
        handle: *mut K,
        body: impl FnOnce(&Pinned<K, T>) -> Result<c_int>,
    ) -> c_int {
        let Some(pinned) = self.pin(handle.addr()).map(ManuallyDrop::new) else {
            return not_open::<K>(handle.addr()).code();
        };
        let result = error::call(
            #[inline(always)]
            || body(&pinned),
        );
        pinned.unpin();
        result
    }

    #[inline(always)]
    fn pin(&self, handle: usize) -> Option<Pinned<'_, K, T>> {
        if !(PLACES..CLOSED).contains(&handle) {
            return None;
        }
        let index = handle % PLACES;
        let (place, count) = (&self.places[index], &self.pins[stripe::mine()][index]);
        count.fetch_add(1, SeqCst);
        let pinned = Pinned { table: self, place, count, handle };
        pinned.is_open().then_some(pinned)
    }

    /// Makes `handle` stale. The object lasts until the pin returned, and every other, is dropped.
    pub(crate) fn close(&self, handle: *mut K) -> Result<Pinned<'_, K, T>> {
        let (pinned, open) = (self.get(handle)?, handle.addr());
        let marked = pinned.place.state.compare_exchange(open, open | CLOSED, SeqCst, SeqCst);
        marked.map(|_| pinned).map_err(|_| not_open::<K>(open))
    }

    #[cold]
    #[inline(never)]
    fn drop_if_unpinned(&self, closed: usize) {
        let (index, place) = (closed % PLACES, &self.places[closed % PLACES]);
        if self.pins.iter().all(|stripe| stripe[index].load(SeqCst) == 0)
            && place.state.compare_exchange(closed, CHANGING, SeqCst, SeqCst).is_ok()
        {
            // SAFETY: the pins from before the mark are gone, later ones fail their check, and
            // only one thread wins the exchange.
            let object = unsafe { Box::from_raw(place.object.load(SeqCst)) };
            place.state.store(VACANT, SeqCst);
            // `Table::call` unpins outside its guard against panics.
            error::call(|| {
                drop(object);
                Ok(0)
            });
        }
    }
}

impl<K: Kind, T: Send + Sync> Pinned<'_, K, T> {
    #[inline(always)]
    fn is_open(&self) -> bool {
        self.place.state.load(SeqCst) == self.handle
    }

    #[inline]
    pub(crate) fn check_open(&self) -> Result<()> {
        if self.is_open() { Ok(()) } else { Err(not_open::<K>(self.handle)) }
    }

    /// It must be the last use of `self`.
    #[inline(always)]
    fn unpin(&self) {
        self.count.fetch_sub(1, SeqCst);
        // Even a pin that failed its check may have been what held up the drop.
        let state = self.place.state.load(SeqCst);
        if state & CLOSED != 0 {
            self.table.drop_if_unpinned(state);
        }
    }
}

impl<K: Kind, T: Send + Sync> Deref for Pinned<'_, K, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: `pin` saw the handle open after counting this pin, which has kept the object.
        unsafe { &*self.place.object.load(Relaxed) }
    }
}

impl<K: Kind, T: Send + Sync> Drop for Pinned<'_, K, T> {
    #[inline]
    fn drop(&mut self) {
        self.unpin();
    }
}

#[cold]
pub(crate) fn not_open<K: Kind>(handle: usize) -> Failure {
    if handle == 0 {
        return Failure::null(K::NAME);
    }
    let why = format_args!("the {} handle is closed, or never was one; open another", K::NAME);
    Failure::new(libc::EBADF, why)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::thread;

    use super::*;

    struct Test;

    impl Kind for Test {
        const NAME: &str = "test";
    }

    #[test]
    fn a_closed_object_lasts_exactly_as_long_as_its_pins() {
        static TABLE: Table<Test, Arc<()>> = Table::new();
        let witness = Arc::new(());
        let handle = TABLE.open(|| Ok(witness.clone())).unwrap();
        let pinned = TABLE.get(handle).unwrap();
        let number = handle.addr();
        let close = move || TABLE.close(ptr::without_provenance_mut(number)).is_ok();
        assert!(thread::spawn(close).join().unwrap());
        assert!(TABLE.get(handle).is_err());
        assert_eq!(Arc::strong_count(&witness), 2);
        drop(pinned);
        assert_eq!(Arc::strong_count(&witness), 1);
    }

    #[test]
    fn closing_under_other_threads_drops_each_object_once() {
        static TABLE: Table<Test, (usize, Arc<()>)> = Table::new();
        let (witness, latest, rounds) = (Arc::new(()), AtomicPtr::default(), 20_000);
        let round = AtomicUsize::new(0);
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    while round.load(SeqCst) < rounds {
                        if let Ok(pinned) = TABLE.get(latest.load(SeqCst)) {
                            let seen = pinned.0;
                            thread::yield_now();
                            assert_eq!(pinned.0, seen);
                        }
                    }
                });
            }
            for number in 1..=rounds {
                let handle = TABLE.open(|| Ok((number, witness.clone()))).unwrap();
                drop(TABLE.close(latest.swap(handle, SeqCst)));
                round.store(number, SeqCst);
            }
        });
        drop(TABLE.close(latest.into_inner()));
        assert_eq!(Arc::strong_count(&witness), 1);
    }
}
