//! Things that one thread may close while others use them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use pyo3::prelude::*;
use shmtimer::TimerId;

use crate::error::ClosedError;

/// Every mutex of this crate is held only along with the GIL, and never while Python code runs.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether this process is a forked child of the one that attached. Any question would tell.
pub fn is_inherited(client: &shmtimer::Client) -> bool {
    matches!(client.pending(TimerId::from_bits(0)), Err(shmtimer::Error::Forked))
}

/// A `T` until it is closed. A call that is under way then keeps it until that call returns.
pub struct Handle<T> {
    name: &'static str,
    value: Mutex<Option<Arc<T>>>,
}

impl<T> Handle<T> {
    pub fn new(name: &'static str, value: T) -> Self {
        Self { name, value: Mutex::new(Some(Arc::new(value))) }
    }

    pub fn get(&self) -> PyResult<Arc<T>> {
        let value = lock(&self.value).clone();
        value.ok_or_else(|| ClosedError::new_err(format!("the {} is closed", self.name)))
    }

    /// Puts `new` in the place of `old`, unless that has been replaced or closed meanwhile.
    pub fn replace(&self, old: &Arc<T>, new: T) {
        if let Some(value) = lock(&self.value).as_mut().filter(|value| Arc::ptr_eq(value, old)) {
            *value = Arc::new(new);
        }
    }

    pub fn take(&self) -> Option<Arc<T>> {
        lock(&self.value).take()
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.value).is_none()
    }
}

pub trait Close: Send + Sync {
    fn close(&self);
}

impl<T: Send + Sync> Close for Handle<T> {
    fn close(&self) {
        self.take();
    }
}

/// What a client has made, and closes along with itself.
#[derive(Default)]
pub struct Children(Mutex<Vec<Weak<dyn Close>>>);

impl Children {
    pub fn add<T: Close + 'static>(&self, child: T) -> Arc<T> {
        let (child, mut children) = (Arc::new(child), lock(&self.0));
        if children.len() == children.capacity() {
            children.retain(|child| child.strong_count() > 0);
            // With as much room again, the next pass is paid for by the additions before it.
            let alive = children.len();
            children.reserve(alive);
        }
        children.push(Arc::<T>::downgrade(&child));
        child
    }

    pub fn close(&self) {
        lock(&self.0).drain(..).filter_map(|child| child.upgrade()).for_each(|child| child.close());
    }
}
