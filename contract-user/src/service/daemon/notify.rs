//! Tells the service manager how the daemon stands.
//!
//! `sd-notify` spells the messages. They are sent here, since it takes every address for a path,
//! and a manager in a container often listens on an abstract one.

use std::{
    ffi::OsStr,
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
    sync::Once,
    time::Duration,
};

use sd_notify::NotifyState;

/// Events wait meanwhile, so a manager that has stopped reading must not hold us for long.
const PATIENCE: Duration = Duration::from_millis(100);

/// Does nothing unless a service manager started us.
pub(super) fn notify(states: &[NotifyState]) {
    static WARNING: Once = Once::new();
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return;
    };
    if let Err(error) = send(&socket, states) {
        WARNING.call_once(|| log::warn!("cannot notify {}: {error}", socket.display()));
    }
}

fn send(socket: &OsStr, states: &[NotifyState]) -> io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(PATIENCE))?;
    sender.send_to_addr(message.as_bytes(), &address).map(drop)
}
