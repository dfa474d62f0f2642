//! What is known at one point of a method, on all paths that lead there.

use std::rc::Rc;

use contractmon_classfile::Type;

use super::{
    arithmetic::OBJECT,
    heap::{Change, Heap, Version},
};
use crate::{
    model::{Lock, Mode},
    program::{ClassRef, FieldRef},
    smt::Term,
};

/// Where a reference came from. Locks are recognised by this.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin<'a> {
    Unknown,
    /// It was read from a field of `owner`, whose class is at least `class`. `half` is set for the
    /// read or write lock of the read-write lock in that field.
    Field {
        field: FieldRef<'a>,
        owner: Term<'a>,
        class: ClassRef<'a>,
        half: Option<Mode>,
    },
    /// It is an iterator or a view of the collection in a field of this object.
    ViewOf(FieldRef<'a>, Term<'a>),
    /// It came from an iterator over that collection, and so may be an entry of a map.
    ElementOf(FieldRef<'a>, Term<'a>),
    /// It is a new object of just this class, or a new array with this descriptor.
    Made(&'a str),
    /// It is a copy of the array in a field.
    CopyOf(FieldRef<'a>),
    /// It is a class literal.
    Class(ClassRef<'a>),
    /// It is a half of this read-write lock, which was not read from a field.
    StrayHalf(Term<'a>, Mode),
}

/// The content that a reference leads to, where that needs access.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Content<'a> {
    pub(super) when: Term<'a>,
    /// The array or collection itself. For an iterator or a view, it is what backs it.
    pub(super) root: Term<'a>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Value<'a> {
    pub(super) term: Term<'a>,
    pub(super) ty: Type<'a>,
    pub(super) origin: Origin<'a>,
    pub(super) content: Option<Content<'a>>,
}

impl<'a> Value<'a> {
    pub(super) fn new(term: Term<'a>, ty: Type<'a>) -> Self {
        Self { term, ty, origin: Origin::Unknown, content: None }
    }

    pub(super) fn is_reference(self) -> bool {
        matches!(self.ty, Type::Object(_) | Type::Array(_))
    }

    /// Whether its class is known to be just this one.
    pub(super) fn is_exactly(self, class: ClassRef<'a>) -> bool {
        self.origin == Origin::Made(&class.0.name)
    }

    /// The field that holds its content, and that field's object.
    pub(super) fn source(self) -> Option<(FieldRef<'a>, Term<'a>)> {
        match self.origin {
            Origin::Field { field, owner, .. } | Origin::ViewOf(field, owner) => {
                Some((field, owner))
            }
            _ => None,
        }
    }

    /// The same value, whose content needs access if `when` holds.
    pub(super) fn owned(self, when: Term<'a>) -> Self {
        Self { content: (!when.is_false()).then_some(Content { when, root: self.term }), ..self }
    }

    /// This value if `condition` holds, and else `other`.
    pub(super) fn or_else(self, condition: Term<'a>, other: Self) -> Self {
        let is_null = |value: Self| value.is_reference() && value.term.constant() == Some(0);
        let (ty, origin) = match (is_null(self), is_null(other)) {
            (true, _) => (other.ty, other.origin),
            (_, true) => (self.ty, self.origin),
            _ => (
                if self.ty == other.ty || !self.is_reference() { self.ty } else { OBJECT },
                if self.origin == other.origin { self.origin } else { Origin::Unknown },
            ),
        };
        let content = match (self.content, other.content) {
            (Some(a), Some(b)) => Some(Content {
                when: condition.choose(a.when, b.when),
                root: condition.choose(a.root, b.root),
            }),
            (Some(a), None) => Some(Content { when: condition.and(a.when), ..a }),
            (None, Some(b)) => Some(Content { when: condition.not().and(b.when), ..b }),
            (None, None) => None,
        };
        Self { term: condition.choose(self.term, other.term), ty, origin, content }
    }
}

/// One object's lock, taken in one way.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Hold<'a> {
    pub(super) lock: Lock<'a>,
    pub(super) owner: Term<'a>,
    pub(super) mode: Mode,
}

/// A `synchronized` block that was entered.
#[derive(Clone, PartialEq)]
pub(super) struct Block<'a> {
    pub(super) object: Term<'a>,
    pub(super) holds: Vec<Hold<'a>>,
}

#[derive(Clone)]
pub(super) struct State<'a> {
    /// When this point is reached. No two states that are merged can both be reached.
    pub(super) reach: Term<'a>,
    pub(super) heap: Version,
    pub(super) locals: Vec<Option<Value<'a>>>,
    /// A `long` or a `double` is on it twice.
    pub(super) stack: Vec<Value<'a>>,
    pub(super) blocks: Vec<Block<'a>>,
    /// The heap as it was when a lock was last taken, for counterexamples.
    pub(super) acquired: Option<Version>,
    /// The line of the last exception, or 0, for counterexamples.
    pub(super) thrown_at: Term<'a>,
    /// Why a missing lock may be the model's fault from here on, and not the program's.
    pub(super) doubt: Option<Rc<str>>,
}

impl<'a> State<'a> {
    pub(super) fn push(&mut self, value: Value<'a>) {
        self.stack.extend(std::iter::repeat_n(value, value.ty.slots()));
    }

    /// This state, on the paths where `condition` holds.
    pub(super) fn branch(&self, condition: Term<'a>) -> Self {
        Self { reach: self.reach.and(condition), ..self.clone() }
    }

    /// `None` if the two differ in their stacks' heights or in the blocks that they are in.
    pub(super) fn merge(self, other: Self, heap: &mut Heap<'a>) -> Option<Self> {
        if self.stack.len() != other.stack.len() || self.blocks != other.blocks {
            return None;
        }
        let reach = self.reach;
        let mut either = |a: Version, b: Version| {
            if a == b { a } else { heap.change(b, Change::Merge(reach, a)) }
        };
        let local = |(a, b): (&Option<Value<'a>>, &Option<Value<'a>>)| {
            let alike = a.zip(*b).filter(|(a, b)| a.is_reference() == b.is_reference());
            alike.map(|(a, b)| a.or_else(reach, b))
        };
        Some(Self {
            reach: reach.or(other.reach),
            heap: either(self.heap, other.heap),
            acquired: match (self.acquired, other.acquired) {
                (Some(a), Some(b)) => Some(either(a, b)),
                (a, b) => a.or(b),
            },
            locals: self.locals.iter().zip(&other.locals).map(local).collect(),
            stack: self.stack.iter().zip(&other.stack).map(|(a, b)| a.or_else(reach, *b)).collect(),
            thrown_at: reach.choose(self.thrown_at, other.thrown_at),
            doubt: self.doubt.or(other.doubt),
            blocks: self.blocks,
        })
    }
}
