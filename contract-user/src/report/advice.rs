//! Says what to hold across which lines.

use super::{CallReport, LockReport, Side};
use crate::contract::short_name;

pub(super) fn for_atomicity(target: &Side, spoiler: &Side) -> String {
    let (across_target, across_spoiler) = (across(target), across(spoiler));
    let (target_locks, spoiler_locks) = (held_throughout(target), held_throughout(spoiler));
    let in_common =
        target_locks.iter().find(|held| spoiler_locks.iter().any(|other| other.lock == held.lock));
    match (in_common, target_locks.last(), spoiler_locks.last()) {
        (Some(both), ..) => format!(
            "Both threads hold {} only for reading. Hold it exclusively {across_spoiler}, or {across_target}.",
            name(both)
        ),
        (_, Some(own), Some(other)) => format!(
            "The threads hold different locks: {} and {}. Hold the same one {across_target}, and {across_spoiler}.",
            name(own),
            name(other)
        ),
        (_, Some(own), None) => {
            format!("The target holds {} {across_target}. Hold it {across_spoiler} too.", name(own))
        }
        (_, None, Some(other)) => {
            format!("The spoiler holds {}. Hold it without a break {across_target}.", name(other))
        }
        (_, None, None) => {
            format!("Hold one lock {across_target}, and the same lock {across_spoiler}.")
        }
    }
}

fn held_throughout(side: &Side) -> Vec<&LockReport> {
    let stays = |held: &&LockReport| {
        side.calls.iter().all(|call| call.locks.iter().any(|later| later.since == held.since))
    };
    side.calls.iter().take(1).flat_map(|first| &first.locks).filter(stays).collect()
}

fn across(side: &Side) -> String {
    let place = |call: &CallReport| match &call.location {
        Some(location) => format!("{} at {location}", short_name(&call.function)),
        None => short_name(&call.function),
    };
    match &side.calls[..] {
        [first, .., last] => format!("from {} to {}", place(first), place(last)),
        calls => format!("around {}", calls.iter().map(place).collect::<String>()),
    }
}

fn name(held: &LockReport) -> String {
    match &held.taken_at {
        Some(location) => format!("lock {} (taken at {location})", held.lock),
        None => format!("lock {}", held.lock),
    }
}
