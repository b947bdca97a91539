//! Telling the service manager how the daemon is doing, as sd_notify(3) describes.
//!
//! The `sd-notify` crate is not used: it takes an abstract address for a path, and waits for ever
//! on a socket that is full.

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

const PATIENCE: Duration = Duration::from_secs(1);

/// Does nothing unless the manager has asked, through `NOTIFY_SOCKET`.
pub fn notify(state: &str) {
    let Some(socket) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return };
    if let Err(cause) = send(&socket, state) {
        log::warn!("cannot send {state} to NOTIFY_SOCKET, which is {socket:?}: {cause}");
    }
}

fn send(name: &OsStr, state: &str) -> io::Result<()> {
    let address = match name.as_encoded_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(name),
    }?;
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.send_to_addr(format!("{state}\n").as_bytes(), &address).map(drop)
}
