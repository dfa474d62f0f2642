//! The public items of `contractmon::detect`.

use super::*;

paths! {
    detect { Binding, Breakage, Call, Callees, Cause, Detector, Evidence, HeldLock, Instance,
        Options, Output, Role, Tally, ThreadLabel, Violation }
}

constants! {
    detect::Evidence::ALL: [detect::Evidence; 2];
}

fields! {
    detect::Call { thread: Rc<detect::ThreadLabel>, callee: trace::CalleeId, site:
        Option<trace::SiteId>, arguments: trace::Arguments, result: value::Value, locks: _, start:
        _, end: _ }
    detect::HeldLock { lock: value::Value, shared: bool, site: Option<trace::SiteId>, since: u64 }
    detect::Instance { calls: _, binding: detect::Binding }
    detect::ThreadLabel { tid: trace::Tid, name: Option<String> }
    detect::Violation { clause: usize, evidence: detect::Evidence, target: Rc<detect::Instance>,
        cause: detect::Cause }
    detect::Breakage { thread: Rc<detect::ThreadLabel>, held: detect::HeldLock, site:
        Option<trace::SiteId>, position: u64, values: Vec<i128> }
    detect::Options { predict: bool, state_bytes: usize, max_threads: usize }
    detect::Tally { instances: Vec<[u64; 2]>, evictions: u64, doubts: u64, unreadable:
        BTreeSet<trace::CalleeId> }
    detect::Output { violations: Vec<detect::Violation>, tally: detect::Tally }
}

variants! {
    detect::Evidence::Predicted {}
    detect::Evidence::Observed {}
    detect::Role::Target {}
    detect::Role::Spoiler {}
    detect::Cause::Spoiler { 0: Rc<detect::Instance> }
    detect::Cause::Unguarded { lock: value::Value, was_released: bool }
    detect::Cause::Broken { 0: Box<detect::Breakage> }
}

traits! {
    detect::Binding: Clone, Debug, PartialEq, Send, Sync;
    detect::Call: Clone, Debug;
    detect::HeldLock: Clone, Debug, Send, Sync;
    detect::Instance: Clone, Debug;
    detect::ThreadLabel: Debug, Send, Sync;
    detect::Callees: Default, Send, Sync;
    detect::Evidence: Clone, Copy, Debug, DeserializeOwned, Eq, Hash, Ord, PartialEq, Send,
        Serialize, Sync;
    detect::Role: Clone, Copy, Debug, Eq, PartialEq, Send, Sync;
    detect::Violation: Debug;
    detect::Cause: Debug;
    detect::Breakage: Debug;
    detect::Options: Clone, Copy, Debug, Default, Send, Sync;
    detect::Tally: Clone, Debug, Default, Send, Sync;
}

functions! {
    detect::Binding::get(&detect::Binding, usize) -> Option<&value::Value>;
    detect::Instance::first(&detect::Instance) -> &Rc<detect::Call>;
    detect::Instance::last(&detect::Instance) -> &detect::Call;
    detect::Callees::declare(&mut detect::Callees, &str, &contract::Contracts) -> ();
    detect::Callees::name(&detect::Callees, trace::CalleeId) -> &str;
    detect::Detector::new(Arc<contract::Contracts>, detect::Options) -> detect::Detector;
    detect::Detector::gap(&mut detect::Detector, trace::Gap) -> ();
    detect::Detector::finish(&mut detect::Detector, &mut detect::Output) -> ();
    detect::Detector::apply(&mut detect::Detector, trace::Tid, trace::Op, &detect::Callees, &mut
        detect::Output) -> ();
    detect::Evidence::as_str(detect::Evidence) -> &str;
    detect::Violation::spoiler(&detect::Violation) -> Option<&detect::Instance>;
    detect::Output::new(usize) -> detect::Output;
}
