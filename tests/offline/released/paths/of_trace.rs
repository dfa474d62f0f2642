//! The public items of `contractmon::trace`.

use super::*;

paths! {
    trace { Arguments, CalleeId, Event, FORMAT, Gap, Guard, Location, MAX_SITES, Op, Reader, SiteId,
        Snapshot, Tid, TraceError, VERSION, Writer }
}

constants! {
    trace::FORMAT: &str;
    trace::VERSION: u64;
    trace::MAX_SITES: usize;
}

aliases! {
    trace::Tid = u64;
    trace::CalleeId = u32;
    trace::SiteId = u32;
}

fields! {
    trace::Reader { warnings: Vec<String> }
    trace::TraceError { line: u64, reason: String }
    trace::Gap { lost: u64, locks: bool, stacks: bool }
    trace::Guard { clause: String, lock: value::Value }
    trace::Snapshot { clause: String, object: value::Value, lock: value::Value, fields:
        BTreeMap<String, i128>, site: Option<trace::SiteId> }
    trace::Location { file: Option<String>, line: Option<u32>, function: Option<String>, address:
        Option<String> }
}

variants! {
    trace::Event::Thread { 0: trace::Tid, 1: trace::Op }
    trace::Event::Gap { 0: trace::Gap }
    trace::Event::Process { 0: u32 }
    trace::Event::ProcessEnd {}
    trace::Event::Callee { 0: trace::CalleeId, 1: String }
    trace::Event::Site { 0: trace::SiteId, 1: Box<trace::Location> }
    trace::Op::Enter { callee: trace::CalleeId, arguments: trace::Arguments, site:
        Option<trace::SiteId> }
    trace::Op::Exit { callee: trace::CalleeId, result: value::Value }
    trace::Op::Unwind { callee: trace::CalleeId }
    trace::Op::Acquire { lock: value::Value, shared: bool, site: Option<trace::SiteId> }
    trace::Op::Release { lock: value::Value, shared: bool }
    trace::Op::Signal { key: value::Value }
    trace::Op::Wait { key: value::Value }
    trace::Op::CatchUp { locks: bool }
    trace::Op::Fork { child: trace::Tid }
    trace::Op::Join { child: trace::Tid }
    trace::Op::End {}
    trace::Op::Name { 0: String }
    trace::Op::Guard { 0: Box<trace::Guard> }
    trace::Op::Snapshot { 0: Box<trace::Snapshot> }
}

traits! {
    trace::Reader: Default, Send, Sync;
    trace::TraceError: Debug, Display, Error, Send, Sync;
    trace::Event: Clone, Debug, PartialEq, Send, Sync;
    trace::Gap: Clone, Copy, Debug, Default, PartialEq, Send, Sync;
    trace::Op: Clone, Debug, PartialEq, Send, Sync;
    trace::Guard: Clone, Debug, DeserializeOwned, PartialEq, Send, Serialize, Sync;
    trace::Snapshot: Clone, Debug, DeserializeOwned, PartialEq, Send, Serialize, Sync;
    trace::Location: Clone, Debug, Default, DeserializeOwned, Display, Eq, Hash, PartialEq, Send,
        Serialize, Sync;
}
