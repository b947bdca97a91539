//! An expiry that has been received.

use std::sync::Mutex;

use pyo3::prelude::*;
use shmtimer::{Expiry, HeldDelivery};

use crate::args::{self, Value};
use crate::error::{ClosedError, exception};
use crate::handle::{is_inherited, lock};
use crate::listing::monotonic;

/// Collecting one that has not ended gives it back. In a forked child nothing ends it.
#[pyclass(frozen, module = "shmtimer._native")]
pub struct Delivery {
    expiry: Expiry,
    held: Mutex<Option<(HeldDelivery, shmtimer::Client)>>,
}

impl Delivery {
    pub fn new(held: HeldDelivery, client: &shmtimer::Client) -> Self {
        Self { expiry: *held, held: Mutex::new(Some((held, client.clone()))) }
    }

    fn take(&self) -> Option<HeldDelivery> {
        lock(&self.held).take().map(|(held, _)| held)
    }

    fn check_process(&self) -> PyResult<()> {
        let inherited = lock(&self.held).as_ref().is_some_and(|(_, client)| is_inherited(client));
        if inherited { Err(exception(shmtimer::Error::Forked)) } else { Ok(()) }
    }
}

#[pymethods]
impl Delivery {
    /// For the start of a `with` block, whose work would otherwise be done twice.
    fn begin(&self) -> PyResult<()> {
        if lock(&self.held).is_none() {
            return Err(ClosedError::new_err(
                "the expiry has been finished or given back already; one from a loop lasts only \
                 for its turn of that loop, so use recv() to keep one longer",
            ));
        }
        self.check_process()
    }

    /// For the end of a block or of a loop's turn, which a forked child may pass on its way out.
    fn end(&self, done: bool) {
        if let Some(held) = self.take().filter(|_| done) {
            held.finish();
        }
    }

    fn finish(&self) -> PyResult<()> {
        self.check_process().map(|()| self.end(true))
    }

    fn give_back(&self, delay: &Value) -> PyResult<()> {
        let delay = args::duration("delay", delay)?;
        self.check_process()?;
        if let Some(held) = self.take() {
            held.give_back(delay);
        }
        Ok(())
    }

    #[getter]
    fn timer(&self) -> String {
        self.expiry.timer().to_string()
    }

    #[getter]
    fn key(&self) -> Option<&[u8]> {
        self.expiry.key()
    }

    #[getter]
    fn arg(&self) -> u64 {
        self.expiry.arg()
    }

    #[getter]
    fn deadline(&self) -> f64 {
        monotonic(self.expiry.deadline())
    }

    #[getter]
    fn missed(&self) -> u64 {
        self.expiry.missed()
    }

    #[getter]
    fn attempt(&self) -> u32 {
        self.expiry.attempt()
    }

    #[getter]
    fn is_periodic(&self) -> bool {
        self.expiry.is_periodic()
    }
}
