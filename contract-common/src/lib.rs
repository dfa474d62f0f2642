//! What the kernel and user sides of contractmon share.
//!
//! Two things go down to the kernel: a [`ProbeSpec`] for each probe, which says what it reads, and a
//! [`Watch`] for each process, which says which probes count. Records come up through a ring buffer,
//! and each starts with a [`Head`]. Whatever depends on the processor is in [`arch`].
#![no_std]
#![warn(missing_docs)]

pub mod arch;
mod record;
mod released;
mod spec;
mod top;
mod watch;

pub use arch::Stack;
pub use record::*;
#[doc(hidden)]
pub use released::*;
pub use spec::*;
pub use top::*;
pub use watch::*;
