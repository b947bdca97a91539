//! An owned timer.
//!
//! A timer that is being delivered cannot be reset or stopped, and its own handler could wait for
//! that for ever. So, as happens to a key, it is freed, and the next arm makes a new one.

use std::sync::Arc;

use pyo3::prelude::*;
use shmtimer::{Error, StopOutcome};

use crate::args::{Arming, Value};
use crate::client::Client;
use crate::error::exception;
use crate::handle::{Close, Handle};
use crate::patience::patiently;

#[pyclass(frozen, module = "shmtimer._native")]
pub struct Timer {
    timer: Arc<Handle<shmtimer::Timer>>,
    owner: Py<Client>,
}

#[pymethods]
impl Timer {
    #[new]
    fn new(owner: Bound<Client>) -> PyResult<Self> {
        let client = &owner.get().attachment()?.client;
        let timer = patiently(owner.py(), || client.timer())?;
        Ok(Self { timer: owner.get().adopt(Handle::new("timer", timer))?, owner: owner.unbind() })
    }

    fn arm(&self, py: Python, callback: &Value, arming: Arming) -> PyResult<()> {
        let (arm, mut timer) = (arming.to_arm()?, self.timer.get()?);
        let attachment = self.owner.get().attachment()?;
        let (client, arm) =
            (&attachment.client, arm.callback(attachment.register_callback(callback)?));
        loop {
            let reset = || match client.alt_reset(client.served_slot()?, timer.id(), arm) {
                Err(Error::Running { .. } | Error::StaleTimer) => Ok(false),
                outcome => outcome.map(|_| true),
            };
            if patiently(py, reset)? {
                return Ok(());
            }
            self.timer.replace(&timer, patiently(py, || client.timer())?);
            timer = self.timer.get()?;
        }
    }

    fn cancel(&self, py: Python) -> PyResult<bool> {
        let (timer, attachment) = (self.timer.get()?, self.owner.get().attachment()?);
        let outcome = patiently(py, || attachment.client.stop(timer.id()))?;
        if outcome == StopOutcome::Running {
            patiently(py, || attachment.client.free_timer(timer.id()))?;
        }
        Ok(outcome == StopOutcome::Cancelled)
    }

    fn pending(&self) -> PyResult<bool> {
        let timer = self.timer.get()?;
        self.owner.get().attachment()?.client.pending(timer.id()).map_err(exception)
    }

    fn close(&self) {
        self.timer.close();
    }

    #[getter]
    fn closed(&self) -> bool {
        self.timer.is_closed()
    }

    #[getter]
    fn id(&self) -> PyResult<String> {
        Ok(self.timer.get()?.id().to_string())
    }
}
