//! Turns what probes read for `guarded` and `invariant` clauses into events.

use contractmon_core::{
    contract::Leaf,
    trace::{Arguments, CalleeId, Guard, Op, Snapshot},
    value::Value,
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Context;
use crate::{
    plan::{GuardReading, Memory},
    record::Record,
};

/// Beyond this, objects are forgotten until a call shows them again.
const MAX_OBJECTS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct MemoryView {
    plan: Memory,
    shows: FxHashMap<CalleeId, Vec<(usize, Option<usize>)>>,
    /// By monitor. What lies near any other lock is none of the trace's business.
    objects: FxHashSet<(usize, u64)>,
}

impl MemoryView {
    pub(super) fn new(plan: &Memory, callees: &[super::Callee]) -> Self {
        let showing = callees.iter().zip(&plan.callees).filter(|(_, own)| !own.shows.is_empty());
        let shows = showing.map(|(callee, own)| (callee.id, own.shows.clone())).collect();
        Self { plan: plan.clone(), shows, objects: FxHashSet::default() }
    }

    pub(super) fn note_objects(&mut self, op: &Op) {
        let (Op::Enter { callee, .. } | Op::Exit { callee, .. }) = op else { return };
        for &(monitor, position) in self.shows.get(callee).into_iter().flatten() {
            let object = match (op, position) {
                (Op::Enter { arguments, .. }, Some(position)) => arguments.get(position),
                (Op::Exit { result, .. }, None) => Some(result),
                _ => None,
            };
            if let Some(&Value::Int(object)) = object {
                if self.objects.len() == MAX_OBJECTS {
                    self.objects.clear();
                }
                self.objects.insert((monitor, object));
            }
        }
    }
}

/// The events that go before a call's entry.
pub(super) fn before_entry(
    callee: usize,
    arguments: &Arguments,
    record: &Record,
    context: &mut Context,
) -> Vec<Op> {
    let Some(own) = context.view.memory.plan.callees.get(callee) else { return Vec::new() };
    let address = |position: usize| match arguments.get(position) {
        Some(&Value::Int(address)) => Some(address),
        _ => None,
    };
    let guards = own.guards.iter().map(|(clause, reading)| {
        let lock = match *reading {
            GuardReading::Argument { position, offset } => {
                address(position).map(|object| object.wrapping_add_signed(offset.into()))
            }
            GuardReading::Global { module, address } => {
                Some(address.wrapping_add(context.view.modules[module].bias))
            }
            // A lock that has not been made yet cannot be held.
            GuardReading::Value(index) => record.value(index).filter(|&lock| lock != 0),
        };
        Op::Guard(Box::new(Guard {
            clause: clause.clone(),
            lock: lock.map_or(Value::Unreadable, Value::Int),
        }))
    });
    let mut ops: Vec<_> = guards.collect();
    if let Some(lock) = own.releases.and_then(address) {
        ops.extend(snapshots(lock, record, context));
    }
    ops
}

/// Goes before the release of a primitive lock.
pub(super) fn emit_snapshots(lock: u64, record: &Record, context: &mut Context) {
    for op in snapshots(lock, record, context) {
        context.emit(op);
    }
}

fn snapshots(lock: u64, record: &Record, context: &mut Context) -> Vec<Op> {
    let mut ops = Vec::new();
    for index in 0..context.view.memory.plan.monitors.len() {
        let MemoryView { plan, objects, .. } = &context.view.memory;
        let monitor = &plan.monitors[index];
        let object = lock.wrapping_add_signed(-i64::from(monitor.lock_offset));
        if !objects.contains(&(index, object)) {
            continue;
        }
        let fields = monitor.fields.iter().filter_map(|field| {
            let bits = field.leaf.narrow(record.value(field.value)? >> (8 * field.skipped_bytes));
            let is_signed = matches!(field.leaf, Leaf::Int { signed: true, .. });
            Some((
                field.name.clone(),
                if is_signed { bits.cast_signed().into() } else { bits.into() },
            ))
        });
        ops.push(Op::Snapshot(Box::new(Snapshot {
            clause: monitor.clause.clone(),
            object: Value::Int(object),
            lock: Value::Int(lock),
            fields: fields.collect(),
            site: context.call_site(record.head.return_address),
        })));
    }
    ops
}
