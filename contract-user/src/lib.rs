//! Finds atomicity violations in running programs. `docs/architecture.md` is the map.

pub use contractmon_core::{analysis, contract, detect, text, trace, value};

pub mod cli;
pub mod lint;
pub mod load;
pub mod service;

pub use contractmon_check as check;
pub use contractmon_probe as probe;

pub mod report {
    pub use contractmon_check::report as static_analysis;
    pub use contractmon_core::report::*;
}

pub mod binary {
    pub use contractmon_elf::*;
    pub use contractmon_probe::plan;
}
