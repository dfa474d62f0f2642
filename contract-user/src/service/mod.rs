//! The daemon: its configuration, finding processes, the flight recorder and HTTP.

mod about;
pub mod config;
pub mod daemon;
pub mod http;
mod ledger;
mod limit;
mod recorder;
mod redact;
mod rehearsal;
mod routes;
mod select;
mod views;
mod watch;
