//! What the search for instances keeps track of. A bare `u32` is an index into one of its lists.

use crate::{
    frames::{Event, FrameIndex},
    locks::LockSet,
    term::{Outcome, Site},
    unify::Bindings,
};

/// How far an instance has come.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct State {
    pub(super) position: usize,
    pub(super) bindings: Bindings,
    pub(super) locks: LockSet,
    /// The last call that has to return a given number.
    pub(super) expects: Option<Outcome>,
    pub(super) is_certain: bool,
    /// It passed a call by taking it to be on another object. Taking the next doubtful call to be
    /// on this one would have it both ways.
    pub(super) is_strict: bool,
}

/// A state, with the events that led to it since its run began. Both are indices.
#[derive(Clone, Copy)]
pub(super) struct Token {
    pub(super) state: u32,
    pub(super) trail: u32,
}

pub(super) enum Trail {
    Empty,
    Event(Event),
    Both(u32, u32),
}

/// A search or a summary.
#[derive(Default)]
pub(super) struct Run {
    pub(super) frame: FrameIndex,
    /// Only a search has one.
    pub(super) origin: Option<Origin>,
    /// Only a summary has the rest: its outcomes, and the calls that wait for them.
    pub(super) returned: Vec<Token>,
    pub(super) accepted: Vec<Accepted>,
    pub(super) waiting: Vec<Waiting>,
}

/// Where a search began.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    /// The node of the search's own frame that leads to the first call.
    pub(super) node: u32,
    pub(super) first: Site,
}

/// An instance that ends inside a summary.
#[derive(Clone, Copy)]
pub(super) struct Accepted {
    pub(super) token: Token,
    pub(super) last: Site,
}

/// A call of a summary, with the trail that led to it.
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub(super) run: u32,
    pub(super) node: u32,
    pub(super) trail: u32,
}

/// A state at a node of a run.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Visit {
    pub(super) run: u32,
    pub(super) node: u32,
    pub(super) state: u32,
}

/// A token that has yet to be moved on from a node.
pub(super) struct Task {
    pub(super) run: u32,
    pub(super) node: u32,
    pub(super) token: Token,
    /// If the automaton has accepted: the site of the instance's last call.
    pub(super) accepted_at: Option<Site>,
}
