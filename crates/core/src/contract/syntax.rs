//! What the parser produces: the text's structure, with names not yet resolved.

use super::{Condition, Field, Place, Signature, Suppression};
use crate::value::Value;

pub(super) struct Named {
    pub(super) text: String,
    pub(super) place: Place,
}

pub(super) enum Item {
    Include(Named),
    Library(Named),
    Function(Named, Signature),
    Clause(Box<Clause>),
    Suppress(Suppression),
}

pub(super) struct Clause {
    pub(super) name: Named,
    pub(super) place: Place,
    pub(super) body: Body,
    pub(super) block: Block,
}

/// What stands between the braces after a clause. A clause that ends with `;` has an empty one.
#[derive(Default)]
pub(super) struct Block {
    pub(super) advice: Option<String>,
    pub(super) within: Vec<Named>,
}

pub(super) enum Body {
    Contract { target: Side, spoiler: Option<Side> },
    Drop { calls: Vec<Call> },
    Task { calls: Vec<Call> },
    Sync { senders: Vec<Call>, receivers: Vec<Call> },
    Lock { shared: bool, acquires: Vec<Call>, releases: Vec<Call>, alias: Option<Named> },
    Serial { writes: Vec<Call>, reads: Vec<Call> },
    Guarded { calls: Vec<Call>, shared: bool, lock: Address },
    Invariant { calls: Vec<Call>, lock: Address, formula: Formula },
}

pub(super) struct Address {
    pub(super) base: Named,
    pub(super) is_quoted: bool,
    pub(super) fields: Vec<String>,
    pub(super) offset: i32,
    pub(super) is_indirect: bool,
    pub(super) place: Place,
}

pub(super) struct Formula {
    /// What each field is a field of.
    pub(super) objects: Vec<Named>,
    pub(super) fields: Vec<(Field, Place)>,
    pub(super) condition: Condition,
    pub(super) place: Place,
}

pub(super) struct Side {
    /// The leaves of `shape` index this.
    pub(super) calls: Vec<Call>,
    pub(super) shape: Shape,
    pub(super) place: Place,
}

pub(super) enum Shape {
    Call(usize),
    Sequence(Vec<Shape>),
    Choice(Vec<Shape>),
    Repeat { inner: Box<Shape>, optional: bool, many: bool },
}

pub(super) struct Call {
    pub(super) name: Named,
    /// `None` for a bare name.
    pub(super) arguments: Option<Vec<Term>>,
    pub(super) result: Option<Term>,
}

pub(super) struct Term {
    pub(super) kind: TermKind,
    pub(super) place: Place,
}

pub(super) enum TermKind {
    Any,
    Variable(String),
    Literal(Value),
}

impl Body {
    pub(super) fn calls(&self) -> Vec<&Call> {
        match self {
            Self::Contract { target, spoiler } => {
                target.calls.iter().chain(spoiler.iter().flat_map(|side| &side.calls)).collect()
            }
            Self::Drop { calls }
            | Self::Task { calls }
            | Self::Guarded { calls, .. }
            | Self::Invariant { calls, .. } => calls.iter().collect(),
            Self::Sync { senders: left, receivers: right }
            | Self::Lock { acquires: left, releases: right, .. }
            | Self::Serial { writes: left, reads: right } => left.iter().chain(right).collect(),
        }
    }
}
