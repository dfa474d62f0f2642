//! The public items of `contractmon::probe`.

use super::*;

paths! {
    probe { Budget, Costs, Monitor, Notice, OBJECT, ProbeError, Settings, Sink, WatchId, WatchSpec,
        doctor, launch, modules_of, pending_signals, signals, with_empty_probes }
    probe::doctor { Check, Health, examine }
    probe::launch { Launched, Verdict }
    probe::signals { Inherited, Listening, Received, Signals }
}

constants! {
    probe::Budget::OFF: probe::Budget;
    probe::Budget::DEFAULT: probe::Budget;
    probe::OBJECT: &[u8];
}

fields! {
    probe::doctor::Check { name: &str, health: probe::doctor::Health, detail: String, remedy: &str }
    probe::launch::Launched { pid: u32, status: Option<u8>, has_run: bool }
    probe::signals::Received { number: i32, is_from_kernel: bool }
    probe::Costs { emulated: f64, single_stepped: f64, uretprobe: f64, tracepoint: f64 }
    probe::Settings { ring_bytes: u32, use_multi_links: bool, noise_seed:
        Option<std::num::NonZeroU64> }
    probe::WatchSpec { contracts: Arc<contract::Contracts>, evidence: Option<detect::Evidence>,
        budget: probe::Budget, debug_directories: Vec<PathBuf>, follows_children: bool }
}

variants! {
    probe::doctor::Health::Ok {}
    probe::doctor::Health::Limited {}
    probe::doctor::Health::Missing {}
    probe::Notice::Attached { program: String, probes: usize, predicts: bool }
    probe::Notice::Waiting { 0: binary::plan::Unresolved }
    probe::Notice::Resolved {}
    probe::Notice::Note { 0: binary::plan::Note }
    probe::Notice::Regime { 0: &str }
    probe::Notice::Failed { 0: probe::ProbeError }
    probe::Notice::Exited {}
    probe::ProbeError::Privileges { 0: String }
    probe::ProbeError::Kernel { 0: String }
    probe::ProbeError::NoProcess { 0: u32 }
    probe::ProbeError::Process { pid: u32, action: String, cause: io::Error }
    probe::ProbeError::Refused { pid: u32, reason: String }
    probe::ProbeError::Unresolved { 0: binary::plan::Unresolved }
    probe::ProbeError::Plan { 0: binary::plan::PlanError }
    probe::ProbeError::Binary { 0: binary::BinaryError }
}

traits! {
    probe::doctor::Check: Debug, Send, Serialize, Sync;
    probe::doctor::Health: Clone, Copy, Debug, PartialEq, Send, Serialize, Sync;
    probe::launch::Launched: Send, Sync;
    probe::signals::Signals: Send, Sync;
    probe::signals::Listening: Send, Sync;
    probe::signals::Received: Clone, Copy, Debug, Send, Sync;
    probe::signals::Inherited: Clone, Copy, Send, Sync;
    probe::Budget: Clone, Copy, Debug, Display, FromStr, PartialEq, Send, Sync;
    probe::Costs: Clone, Copy, Debug, Default, Send, Sync;
    probe::Settings: Clone, Copy, Debug, Default, Send, Sync;
    probe::Monitor: Send;
    probe::WatchId: Clone, Copy, Debug, Eq, Hash, PartialEq, Send, Sync;
    probe::WatchSpec: Clone, Send, Sync;
    probe::Notice: Debug, Send, Sync;
    probe::ProbeError: Debug, Display, Error, Send, Sync;
}

functions! {
    probe::doctor::examine() -> Vec<probe::doctor::Check>;
    probe::launch::Launched::spawn(_, probe::signals::Inherited, probe::WatchId, bool) ->
        io::Result<probe::launch::Launched>;
    probe::launch::Launched::signal(&probe::launch::Launched, _) -> ();
    probe::launch::Launched::is_in_our_group(&probe::launch::Launched) -> bool;
    probe::signals::Signals::take(&[i32]) -> io::Result<(probe::signals::Signals,
        probe::signals::Inherited)>;
    probe::signals::Signals::listen(probe::signals::Signals) ->
        io::Result<probe::signals::Listening>;
    probe::signals::Listening::next(&probe::signals::Listening) -> _;
    probe::Budget::share(probe::Budget) -> Option<f64>;
    probe::Monitor::new(probe::Settings) -> Result<probe::Monitor, probe::ProbeError>;
    probe::Monitor::costs(&probe::Monitor) -> probe::Costs;
    probe::Monitor::has_multi_links(&probe::Monitor) -> bool;
    probe::Monitor::add_watch(&mut probe::Monitor, probe::WatchSpec) -> probe::WatchId;
    probe::Monitor::remove_watch(&mut probe::Monitor, probe::WatchId, &mut dyn probe::Sink) ->
        report::Probing;
    probe::Monitor::pids(&probe::Monitor, probe::WatchId) -> Vec<u32>;
    probe::Monitor::probing(&probe::Monitor, probe::WatchId) -> report::Probing;
    probe::Monitor::attach(&mut probe::Monitor, probe::WatchId, u32, &mut dyn probe::Sink) ->
        Result<(), probe::ProbeError>;
    probe::Monitor::release(&mut probe::Monitor, &[u32], &mut dyn probe::Sink) -> ();
    probe::Monitor::wait(&probe::Monitor) -> _;
    probe::Monitor::step(&mut probe::Monitor, &mut dyn probe::Sink) -> ();
    probe::modules_of(u32, &[PathBuf]) -> Result<Vec<binary::Module>, probe::ProbeError>;
    probe::pending_signals(u32) -> Option<u64>;
}
