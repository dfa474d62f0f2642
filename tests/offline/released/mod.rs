//! A client of the `contractmon` library, written against release 0b4ab01.
//!
//! This folder compiles unchanged against that commit. If a change breaks it, mend the library.

mod client;
mod paths;

pub(crate) use client::every_event;
