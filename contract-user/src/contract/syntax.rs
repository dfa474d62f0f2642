//! What the parser produces: the text's structure, with names not yet resolved.

use super::{Place, Signature};
use crate::value::Value;

pub(super) struct Named {
    pub(super) text: String,
    pub(super) place: Place,
}

pub(super) enum Item {
    Include(Named),
    Library(Named),
    Function(Named, Signature),
    Clause(Clause),
}

pub(super) struct Clause {
    pub(super) name: Named,
    pub(super) place: Place,
    pub(super) body: Body,
}

pub(super) enum Body {
    Contract { target: Side, spoiler: Option<Side> },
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
        }
    }
}
