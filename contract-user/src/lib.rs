//! Finds atomicity violations in running programs.
//!
//! A *contract* names a sequence of calls, the *target*, and the calls of other threads that must not
//! get inside it, the *spoiler*. This is the library behind the `contractmon` command.
//!
//! | To | Use |
//! |---|---|
//! | compile contracts | [`load::contracts`], or [`contract::Contracts::from_text`] |
//! | find mistakes in them | [`lint::Report`] |
//! | get events from a running process | [`probe::Monitor`], with your own [`probe::Sink`] |
//! | read or write a recording | [`trace::Reader`], [`trace::Writer`] |
//! | turn events into findings | [`analysis::Analysis`] |
//! | show findings | [`report::text`], [`report::json`] |
//! | check a program without running it | [`check::check`], on a [`binary::Binary`] |
//!
//! # Example
//!
//! Thread 2 removes what thread 1 has just found:
//!
//! ```
//! use std::sync::Arc;
//!
//! use contractmon::{analysis::Analysis, contract::Contracts, detect::Options, report, trace::Reader};
//!
//! let contracts = Contracts::from_text("contract lookup: has(M) get(M) <- remove(M);")?;
//! let trace = r#"{"format":"contractmon-trace","version":1}
//! {"tid":1,"op":"enter","fn":"has","args":[4096]}
//! {"tid":1,"op":"exit","fn":"has"}
//! {"tid":2,"op":"enter","fn":"remove","args":[4096]}
//! {"tid":2,"op":"exit","fn":"remove"}
//! {"tid":1,"op":"enter","fn":"get","args":[4096]}
//! {"tid":1,"op":"exit","fn":"get"}
//! "#;
//!
//! let mut analysis = Analysis::new(Arc::new(contracts), Options::default());
//! Reader::default().read(trace.as_bytes(), &mut |event| analysis.apply(event))?;
//! analysis.finish();
//!
//! let findings = analysis.findings.all();
//! assert_eq!(findings[0].contract, "lookup");
//! report::text::write(&mut std::io::stdout(), findings, &analysis.summary())?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # What is supported
//!
//! What these pages show is the supported API: it gains items, and loses none. Give a `match` on an
//! enum a `_` arm, since it may gain variants. Hidden paths are internals. Those that were released
//! still compile, but new code should not use them.
//!
//! The work is done by `contractmon-core`, `contractmon-elf`, `contractmon-probe` and
//! `contractmon-check`. This crate gathers their API, and adds the command line and the daemon.
//! `docs/architecture.md` is the map.

#[doc(hidden)]
pub mod cli;
pub mod lint;
pub mod load;
#[doc(hidden)]
pub mod service;
mod sources;
mod symbols;

#[doc(hidden)]
pub use contractmon_core::text;
#[doc(inline)]
pub use contractmon_core::{analysis, contract, source, trace, value};

/// ELF files, opened with their debug information for [`check`].
pub mod binary {
    #[doc(hidden)]
    pub use contractmon_elf::*;
    #[doc(inline)]
    pub use contractmon_elf::{Binary, BinaryError, DebugSearch};
    #[doc(hidden)]
    pub use contractmon_probe::plan;
}

/// Checks contracts on all paths of a program without running it, and proposes new ones.
///
/// The findings are shown by [`report::static_analysis`].
pub mod check {
    #[doc(hidden)]
    pub use contractmon_check::*;
    #[doc(inline)]
    pub use contractmon_check::{CheckError, Options, Scope, check, infer};
}

/// The settings of the detector that an [`analysis::Analysis`] runs, and its grades of evidence.
pub mod detect {
    #[doc(hidden)]
    pub use contractmon_core::detect::*;
    #[doc(inline)]
    pub use contractmon_core::detect::{Evidence, Options};
}

/// Watches running processes with eBPF, which needs privileges.
///
/// Make a [`Monitor`](probe::Monitor), add a [`WatchSpec`](probe::WatchSpec) and attach it to a
/// process. Each step then hands events and notices to your [`Sink`](probe::Sink).
pub mod probe {
    #[doc(hidden)]
    pub use contractmon_probe::*;
    #[doc(inline)]
    pub use contractmon_probe::{
        Budget, Costs, Monitor, Notice, ProbeError, Settings, Sink, WatchId, WatchSpec, doctor,
    };
}

/// Findings and summaries, and their forms as text, JSON and metrics.
pub mod report {
    #[doc(inline)]
    pub use contractmon_check::report as static_analysis;
    #[doc(inline)]
    pub use contractmon_core::report::*;
}
