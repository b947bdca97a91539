//! An attachment, and the timers that outlive it.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use shmtimer::{CallbackId, Location, StopOutcome, TimerId};
use shmtimer_primary::Primary;

use crate::args::{self, Arming, Value};
use crate::error::exception;
use crate::handle::{Children, Close, Handle, lock};
use crate::listing::{Listing, Row};
use crate::patience::{patiently, retry};
use crate::subscription::Subscription;

#[pyclass(frozen, module = "shmtimer._native")]
pub struct Client {
    attachment: Handle<Attachment>,
    children: Children,
    location: Location,
    /// Last: it removes the segment only if everything above has let go of it.
    primary: Mutex<Option<Primary>>,
}

pub struct Attachment {
    pub client: shmtimer::Client,
    /// A name keeps its callback ID for as long as the segment lasts.
    callbacks: Mutex<HashMap<String, CallbackId>>,
}

impl Attachment {
    pub fn register_callback(&self, name: &Value) -> PyResult<CallbackId> {
        let (py, name) = (name.py(), args::text("callback", name)?);
        if let Some(&callback) = lock(&self.callbacks).get(name) {
            return Ok(callback);
        }
        let callback = patiently(py, || self.client.register_callback(name))?;
        lock(&self.callbacks).insert(name.to_owned(), callback);
        Ok(callback)
    }

    /// A question must not use up one of the segment's few callback IDs.
    fn find_callback(&self, name: &Value) -> PyResult<Option<CallbackId>> {
        let name = args::text("callback", name)?;
        let known = lock(&self.callbacks).get(name).copied();
        known.map_or_else(|| self.client.find_callback(name).map_err(exception), |id| Ok(Some(id)))
    }
}

impl Client {
    pub fn new(client: shmtimer::Client, primary: Option<Primary>) -> Self {
        Self {
            location: client.location().clone(),
            attachment: Handle::new("client", Attachment { client, callbacks: Mutex::default() }),
            children: Children::default(),
            primary: Mutex::new(primary),
        }
    }

    pub fn attachment(&self) -> PyResult<Arc<Attachment>> {
        self.attachment.get()
    }

    /// Has `child` closed with this client, which may have happened while the child was made.
    pub fn adopt<T: Close + 'static>(&self, child: T) -> PyResult<Arc<T>> {
        self.attachment().map(|_| self.children.add(child))
    }
}

#[pymethods]
impl Client {
    fn arm(
        &self,
        callback: &Value,
        key: Option<&Value>,
        if_absent: bool,
        arming: Arming,
    ) -> PyResult<Option<String>> {
        let (arm, key) = (arming.to_arm()?, key.map(args::key).transpose()?);
        if if_absent && key.is_none() {
            return Err(PyTypeError::new_err("if_absent is for keyed timers; give a key"));
        }
        let (attachment, periodic) = (self.attachment()?, arming.is_periodic());
        let (client, arm) =
            (&attachment.client, arm.callback(attachment.register_callback(callback)?));
        let armed = patiently(callback.py(), || {
            let slot = client.served_slot()?;
            Ok(match &key {
                Some(key) if if_absent => {
                    let outcome = client.arm_key_if_absent(slot, key, arm)?;
                    outcome.armed.then_some(outcome.timer)
                }
                Some(key) => Some(client.arm_key(slot, key, arm)?),
                None if periodic => Some(client.arm_detached(slot, arm)?),
                None => Some(client.arm_detached(slot, arm.free_on_delivery())?),
            })
        })?;
        Ok(armed.map(|timer| timer.to_string()))
    }

    fn cancel(&self, py: Python, callback: &Value, key: &Value) -> PyResult<bool> {
        let (key, attachment) = (args::key(key)?, self.attachment()?);
        let Some(callback) = attachment.find_callback(callback)? else { return Ok(false) };
        Ok(patiently(py, || attachment.client.cancel_key(callback, &key))?
            == StopOutcome::Cancelled)
    }

    fn free_timer(&self, py: Python, timer: &Value) -> PyResult<bool> {
        let timer: TimerId = args::text("timer", timer)?.parse().map_err(exception)?;
        let client = &self.attachment()?.client;
        Ok(patiently(py, || client.free_timer(timer))? == StopOutcome::Cancelled)
    }

    fn find(&self, py: Python, callback: &Value, key: &Value) -> PyResult<Option<Row>> {
        let (key, attachment) = (args::key(key)?, self.attachment()?);
        let Some(callback) = attachment.find_callback(callback)? else { return Ok(None) };
        let client = &attachment.client;
        patiently(py, || {
            // Its id goes stale if the key is given a new timer meanwhile.
            while let Some(timer) = client.find_key(callback, &key)? {
                if let Some(info) = client.timer_info(timer)? {
                    return Row::new(client, info).map(Some);
                }
            }
            Ok(None)
        })
    }

    fn list(&self, callback: Option<&Value>) -> PyResult<Option<Listing>> {
        let attachment = self.attachment()?;
        let client = &attachment.client;
        let timers = match callback.map(|name| attachment.find_callback(name)).transpose()? {
            None => client.list(),
            Some(Some(callback)) => client.list_callback(callback),
            Some(None) => return Ok(None),
        };
        Ok(Some(Listing(self.adopt(Listing::open(client, timers.map_err(exception)?))?)))
    }

    fn subscribe(&self, py: Python, callback: &Value, shared: bool) -> PyResult<Subscription> {
        let attachment = self.attachment()?;
        let (client, callback) = (&attachment.client, attachment.register_callback(callback)?);
        let subscribe = || match shared {
            true => client.subscribe_shared(callback),
            false => client.subscribe(callback),
        };
        // It gives a subscriber that is in the way a moment to turn out dead.
        let subscription = retry(py, Duration::ZERO, |_| false, subscribe)?;
        self.adopt(Subscription::open(subscription)).map(Subscription)
    }

    fn has_primary(&self) -> PyResult<bool> {
        self.attachment()?.client.has_primary().map_err(exception)
    }

    fn close(&self, py: Python) {
        let (attachment, primary) = (self.attachment.take(), lock(&self.primary).take());
        self.children.close();
        py.detach(|| drop((attachment, primary)));
    }

    #[getter]
    fn closed(&self) -> bool {
        self.attachment.is_closed()
    }

    #[getter]
    fn file_prefix(&self) -> &str {
        self.location.prefix()
    }

    #[getter]
    fn runtime_dir(&self) -> PathBuf {
        self.location.runtime_dir().to_owned()
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        // At exit, Python may collect a client before its subscriptions.
        self.children.close();
    }
}
