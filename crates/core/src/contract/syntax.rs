//! What the parser produces: the text's structure, with names not yet resolved.

use super::{Condition, Field, Parts, Place, Signature, Suppression, java::ClassBlock};
use crate::value::Value;

pub(super) struct Named {
    pub(super) text: String,
    pub(super) place: Place,
}

pub(super) enum Item {
    Library(Named),
    Function(Named, (Signature, Parts)),
    Clause(Box<Clause>),
    Suppress(Suppression),
    Class(ClassBlock),
    /// An `include` or a `const`, which the [`Preamble`] has.
    Preamble,
}

/// What has to be known before the rest of a file can be parsed.
#[derive(Default)]
pub(super) struct Preamble {
    pub(super) includes: Vec<Named>,
    pub(super) constants: Vec<(Named, Expression)>,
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
    /// One for each `where` line.
    pub(super) conditions: Vec<Expression>,
    pub(super) except: Vec<Named>,
    pub(super) within: Vec<Named>,
    pub(super) together: Option<Place>,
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

/// A condition or a value. Which it must be is checked later.
pub(super) struct Expression {
    pub(super) form: Form,
    pub(super) place: Place,
}

pub(super) enum Form {
    Int(i128),
    Text(String),
    /// A word that the parser did not know as a constant.
    Name(String),
    Group(Box<Expression>),
    Negative(Box<Expression>),
    Not(Box<Expression>),
    /// Two or more operands, and the operators between them, which all bind equally tightly.
    Chain(Vec<Expression>, Vec<&'static str>),
}

impl Expression {
    /// Whether it is a chain that starts with `operator`.
    pub(super) fn is(&self, operator: &str) -> bool {
        matches!(&self.form, Form::Chain(_, operators) if operators[0] == operator)
    }

    pub(super) fn mentions(&self, name: &str) -> bool {
        match &self.form {
            Form::Int(_) | Form::Text(_) => false,
            Form::Name(own) => own == name,
            Form::Group(inner) | Form::Negative(inner) | Form::Not(inner) => inner.mentions(name),
            Form::Chain(operands, _) => operands.iter().any(|operand| operand.mentions(name)),
        }
    }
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
