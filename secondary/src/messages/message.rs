//! A message, within its limits by construction.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use shmtimer_linux::PassedFds;

use super::{Error, MAX_FDS, MAX_NAME, MAX_PAYLOAD};

/// A name, a payload and any file descriptors. Dropping it closes the descriptors.
#[derive(Debug)]
pub struct Message {
    name: String,
    payload: Vec<u8>,
    fds: PassedFds,
}

impl Message {
    /// A message for the handler called `name`, of 1 to [`MAX_NAME`] bytes, with a payload of up
    /// to [`MAX_PAYLOAD`] bytes.
    pub fn new(name: &str, payload: &[u8]) -> Result<Self, Error> {
        check_name(name)?;
        check_payload(payload)?;
        Ok(Self::received(name, payload, PassedFds::default()))
    }

    /// For the parts of a decoded packet, whose sizes are checked already.
    pub(super) fn received(name: &str, payload: &[u8], fds: PassedFds) -> Self {
        Self { name: name.to_owned(), payload: payload.to_owned(), fds }
    }

    /// Adds descriptors, up to [`MAX_FDS`] in all. Each receiver gets duplicates of them.
    pub fn with_fds(mut self, fds: impl IntoIterator<Item = OwnedFd>) -> Result<Self, Error> {
        self.fds.extend(fds);
        check_fds(self.fds())?;
        Ok(self)
    }

    /// The name of the handler that it is for. A reply has the name of its request.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The bytes that it carries.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// The descriptors that it carries. Those received are close-on-exec.
    pub fn fds(&self) -> &[OwnedFd] {
        self.fds.as_slice()
    }

    /// Takes the descriptors out, so that they outlive the message.
    pub fn take_fds(&mut self) -> Vec<OwnedFd> {
        self.fds.take()
    }

    pub(super) fn borrow_fds(&self) -> Vec<BorrowedFd<'_>> {
        self.fds().iter().map(AsFd::as_fd).collect()
    }
}

pub(super) fn check_name(name: &str) -> Result<(), Error> {
    if (1..=MAX_NAME).contains(&name.len()) { Ok(()) } else { Err(Error::NameLength(name.len())) }
}

pub(super) fn check_payload(payload: &[u8]) -> Result<(), Error> {
    if payload.len() <= MAX_PAYLOAD { Ok(()) } else { Err(Error::PayloadTooLong(payload.len())) }
}

pub(super) fn check_fds(fds: &[impl AsFd]) -> Result<(), Error> {
    if fds.len() <= MAX_FDS { Ok(()) } else { Err(Error::TooManyFds(fds.len())) }
}
