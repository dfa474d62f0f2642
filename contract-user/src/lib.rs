//! Finds atomicity violations in running programs. `docs/architecture.md` is the map.

pub mod analysis;
pub mod binary;
pub mod check;
pub mod cli;
pub mod contract;
pub mod detect;
pub mod lint;
pub mod load;
pub mod probe;
pub mod report;
pub mod service;
pub mod text;
pub mod trace;
pub mod value;
