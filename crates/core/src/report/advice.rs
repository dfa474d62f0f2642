//! Says what happened, and what to hold across which lines.

use super::{CallReport, LockReport, Side};
use crate::{
    contract::{Rule, short_name},
    detect::{Breakage, Evidence},
    trace::Location,
    value::Value,
};

#[derive(Default)]
pub(super) struct Words {
    /// What happened.
    pub(super) story: String,
    /// How to mend it.
    pub(super) advice: String,
}

pub(super) fn for_atomicity(evidence: Evidence, target: &Side, spoiler: &Side) -> Words {
    let story = match evidence {
        Evidence::Observed => "The spoiler ran inside the target",
        Evidence::Predicted => "Nothing seen would have kept the spoiler out of the target",
    };
    Words {
        story: story.to_owned(),
        advice: one_lock(["The target", "The spoiler"], target, spoiler),
    }
}

pub(super) fn for_serial(evidence: Evidence, one: &Side, other: &Side) -> Words {
    let story = match evidence {
        Evidence::Observed => "Two calls that must take turns ran at the same time",
        Evidence::Predicted => "Nothing seen orders two calls that must take turns",
    };
    Words { story: story.to_owned(), advice: one_lock(["One thread", "One thread"], one, other) }
}

pub(super) fn for_guarded(rule: &Rule, lock: &Value, was_released: bool, side: &Side) -> Words {
    let spelling = match rule {
        Rule::Guarded { lock, .. } => lock.place.text(),
        _ => String::new(),
    };
    let (wanted, around) = (format!("`{spelling}` (lock {lock})"), across(side));
    if was_released {
        let advice = format!("Keep holding `{spelling}` {around}, until the call returns.");
        Words { story: format!("The call returned without {wanted}"), advice }
    } else if held_throughout(side).iter().any(|held| held.lock == *lock) {
        let advice = format!("Hold `{spelling}` exclusively {around}.");
        Words { story: format!("The thread held {wanted} only for reading"), advice }
    } else {
        let advice = format!(
            "Hold `{spelling}` {around}. If it is a home-made lock, describe it in a `lock` clause."
        );
        Words { story: format!("The thread did not hold {wanted}"), advice }
    }
}

pub(super) fn for_invariant(
    rule: &Rule,
    breakage: &Breakage,
    held: &LockReport,
    released_at: Option<Location>,
) -> Words {
    let Rule::Invariant { invariant, .. } = rule else { return Words::default() };
    let fields = invariant.fields.iter().zip(&breakage.values);
    let fields: Vec<_> =
        fields.map(|((_, place), value)| format!("{} = {value}", place.text())).collect();
    let at = released_at.map_or_else(String::new, |location| format!(" at {location}"));
    let story = format!(
        "Thread {} released the lock{at} while {}",
        breakage.thread.tid,
        fields.join(" and ")
    );
    let condition = invariant.condition_place.text();
    Words { story, advice: format!("Make `{condition}` true before releasing {}{at}.", name(held)) }
}

fn one_lock([first, second]: [&str; 2], target: &Side, spoiler: &Side) -> String {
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
            format!("{first} holds {} {across_target}. Hold it {across_spoiler} too.", name(own))
        }
        (_, None, Some(other)) => {
            format!("{second} holds {}. Hold it without a break {across_target}.", name(other))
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
