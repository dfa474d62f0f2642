//! Says what happened, and what to hold across which lines.

use std::fmt;

use super::{LockReport, Side};
use crate::{
    contract::{Automaton, Clause, Rule},
    detect::{Breakage, Evidence},
    trace::Location,
    value::Value,
};

/// A call, at the user's line that leads to it.
pub(super) struct Line {
    pub(super) callee: String,
    pub(super) location: Option<Location>,
}

impl fmt::Display for Line {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.location {
            Some(location) => write!(out, "{} at {location}", self.callee),
            None => out.write_str(&self.callee),
        }
    }
}

/// The lines of one side.
pub(super) struct Span {
    pub(super) first: Line,
    /// `None` for a single call.
    pub(super) last: Option<Line>,
    /// The function that has the lines, if the calls are made through others.
    pub(super) function: Option<String>,
}

impl Span {
    /// Such as `from has at a.c:3 to get at a.c:4`. `single` is the word before a single call.
    fn words(&self, single: &str) -> String {
        let Self { first, last, function } = self;
        match (last, function) {
            (Some(Line { callee, location: None }), Some(function)) => {
                format!("from {first} to {callee} at the end of {function}")
            }
            (Some(last), Some(function)) => format!("from {first} to {last} in {function}"),
            (Some(last), None) => format!("from {first} to {last}"),
            (None, Some(function)) => format!("{single}{first} in {function}"),
            (None, None) => format!("{single}{first}"),
        }
    }

    fn across(&self) -> String {
        self.words("around ")
    }
}

/// The locks of one side.
pub(super) struct Holding {
    /// One that its own function takes, and holds for writing throughout. No other is ever named.
    pub(super) own: Option<LockReport>,
    /// Whether it holds any lock for writing throughout.
    pub(super) excludes: bool,
    /// Whether it holds a read lock.
    pub(super) reads: bool,
}

/// Advice, but for the bug's own lines, which grow as more of its violations are seen.
pub(super) enum Sketch {
    /// Two sides must exclude each other. The first holding is that of the side at fault.
    OneLock { holdings: Box<[Holding; 2]>, other: Box<Span> },
    /// The lines go between these words.
    Around { before: String, after: &'static str },
    /// It needs no lines.
    Whole(String),
}

pub(super) struct Words {
    /// What happened.
    pub(super) story: String,
    /// How to mend it.
    pub(super) sketch: Sketch,
}

/// For `contract` and `serial`.
pub(super) fn for_pair(
    rule: &Rule,
    evidence: Evidence,
    holdings: [Holding; 2],
    other: Span,
) -> Words {
    let story = match (rule, evidence) {
        (Rule::Serial { .. }, Evidence::Observed) => {
            "Two calls that must take turns ran at the same time"
        }
        (Rule::Serial { .. }, _) => "Nothing seen orders two calls that must take turns",
        (_, Evidence::Observed) => "The spoiler ran inside the target",
        (_, Evidence::Predicted) => "Nothing seen would have kept the spoiler out of the target",
    };
    let sketch = Sketch::OneLock { holdings: Box::new(holdings), other: Box::new(other) };
    Words { story: story.to_owned(), sketch }
}

pub(super) fn for_guarded(rule: &Rule, lock: &Value, was_released: bool, side: &Side) -> Words {
    let spelling = match rule {
        Rule::Guarded { lock, .. } => lock.place.text(),
        _ => String::new(),
    };
    let wanted = format!("`{spelling}` (lock {lock})");
    let mut held = side.calls.iter().flat_map(|call| &call.locks);
    let (story, before, after) = if was_released {
        let story = format!("The call returned without {wanted}");
        (story, format!("Keep holding `{spelling}`"), ", until the call returns.")
    } else if held.any(|held| held.lock == *lock) {
        let story = format!("The thread held {wanted} only for reading");
        (story, format!("Hold `{spelling}` exclusively"), ".")
    } else {
        let after = ". If it is a home-made lock, describe it in a `lock` clause.";
        (format!("The thread did not hold {wanted}"), format!("Hold `{spelling}`"), after)
    };
    Words { story, sketch: Sketch::Around { before, after } }
}

pub(super) fn for_invariant(
    rule: &Rule,
    breakage: &Breakage,
    held: &LockReport,
    released_at: Option<Location>,
) -> Words {
    let Rule::Invariant { invariant, .. } = rule else {
        return Words { story: String::new(), sketch: Sketch::Whole(String::new()) };
    };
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
    let advice = format!("Make `{condition}` true before releasing {}{at}.", name(held));
    Words { story, sketch: Sketch::Whole(advice) }
}

impl Sketch {
    /// The whole advice for a bug at `own`. `clauses` are those folded into it, the example's first.
    pub(super) fn advice(&self, clauses: &[&Clause], own: &Span) -> String {
        let cure = clauses.iter().find_map(|clause| clause.advice.as_deref()).map(sentence);
        let rule = &clauses[0].rule;
        let locking = match self {
            Self::Whole(advice) => advice.clone(),
            Self::Around { before, after } => format!("{before} {}{after}", own.across()),
            // The clause's author knows whether a lock around one call is enough. We do not.
            Self::OneLock { other, .. }
                if cure.is_some() && matches!(rule, Rule::Serial { .. }) =>
            {
                match [own.words(""), other.words("")] {
                    [own, other] if own == other => format!("Both threads' calls are {own}."),
                    [own, other] => format!("The calls are {own}, and {other}."),
                }
            }
            Self::OneLock { holdings, other } => {
                let words = format!("{}{}", one_lock(holdings, own, other), caveat(rule));
                // Each of those sentences starts with an ASCII capital.
                let (capital, rest) = words.split_at(1);
                match cure {
                    Some(_) => format!("If you use a lock: {}{rest}", capital.to_lowercase()),
                    None => words,
                }
            }
        };
        cure.map_or_else(|| locking.clone(), |cure| format!("{cure} {locking}"))
    }
}

fn sentence(text: &str) -> String {
    format!("{text}{}", if text.ends_with(['.', '!', '?']) { "" } else { "." })
}

fn one_lock([own, other]: &[Holding; 2], own_span: &Span, other_span: &Span) -> String {
    let (here, there) = (own_span.across(), other_span.across());
    match (&own.own, &other.own) {
        (Some(one), Some(another)) if one.lock != another.lock => format!(
            "The threads hold different locks: {} and {}. Hold the same one {here}, and {there}.",
            name(one),
            name(another)
        ),
        (_, Some(lock)) => {
            format!("One thread holds {} {there}. Hold it without a break {here} too.", name(lock))
        }
        (Some(lock), None) => {
            format!("One thread holds {} {here}. Hold it {there} too.", name(lock))
        }
        (None, None) => {
            let remark = if own.excludes && other.excludes {
                "The threads hold different locks, which do not keep them apart. "
            } else if own.reads && other.reads {
                "A lock that is held only for reading does not keep the threads apart. "
            } else {
                ""
            };
            format!("{remark}Hold one lock {here}, and the same lock {there}.")
        }
    }
}

/// What a lock over just the lines that were seen would leave of the bug.
fn caveat(rule: &Rule) -> &'static str {
    match rule {
        Rule::Serial { .. } => {
            " If a call returns a pointer into the shared state, hold the lock until its last use."
        }
        Rule::Contract { target, .. } if can_chain(target) => {
            " Where more such calls follow, as in a loop, hold it until the last."
        }
        _ => "",
    }
}

/// Whether the call that ends one target can start the next, as with `strtok`.
fn can_chain(target: &Automaton) -> bool {
    let ends = target.calls.iter().zip(&target.accepts).filter(|(_, accepts)| **accepts);
    let starts = |function| target.first.iter().any(|&at| target.calls[at].function == function);
    ends.map(|(call, _)| call.function).any(starts)
}

fn name(held: &LockReport) -> String {
    match &held.taken_at {
        Some(location) => format!("lock {} (taken at {location})", held.lock),
        None => format!("lock {}", held.lock),
    }
}
