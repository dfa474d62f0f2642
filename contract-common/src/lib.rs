//! What the kernel and user sides share: descriptions of probes going down, records coming up.
#![no_std]

mod record;
mod site;
mod watch;

pub use record::*;
pub use site::*;
pub use watch::*;
