//! What clauses say about the program's memory: where a lock is, and what must hold of an object.

use std::{cmp::Ordering, fmt};

use super::{Leaf, Place};

/// The lock after `by`: `C + 16`, `C.lock`, `*(C + 8)` or `registry_lock`.
#[derive(Clone, Debug)]
pub struct LockAddress {
    /// What the rest is relative to.
    pub base: Base,
    /// Members, found through DWARF. If the last is a pointer, the lock is what it points to.
    pub fields: Vec<String>,
    /// Zero if there are `fields`.
    pub offset: i32,
    /// `*(C + 8)`: a pointer to the lock is stored there.
    pub is_indirect: bool,
    /// Its text.
    pub place: Place,
}

/// Where the way to a lock starts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Base {
    /// Every call of the clause binds it.
    Variable(usize),
    /// A variable of the program.
    Global(String),
    /// The lock of a `lock` clause that has no variables.
    Named(String),
}

/// A value that an invariant reads from its object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Field {
    /// `C.stats.count`, found through DWARF.
    Member(Vec<String>),
    /// `i32(C + 8)`.
    At {
        /// In bytes, from the start of the object.
        offset: i32,
        /// Its type.
        leaf: Leaf,
    },
}

/// The body of an `invariant` clause.
#[derive(Clone, Debug)]
pub struct Invariant {
    /// The variable that holds the object's address.
    pub object: usize,
    /// It lies inside the object.
    pub lock: LockAddress,
    /// Each with the place where it is first spelt.
    pub fields: Vec<(Field, Place)>,
    /// What must hold of the fields.
    pub condition: Condition,
    /// The condition's text.
    pub condition_place: Place,
}

/// A formula over an invariant's fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Every part holds.
    All(Vec<Condition>),
    /// Some part holds.
    Any(Vec<Condition>),
    /// The part does not hold.
    Not(Box<Condition>),
    /// The two sums compare in this way.
    Compare(Sum, Comparison, Sum),
}

/// Integers of any width and sign add up and compare as the numbers that they are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sum {
    /// The sum of its literals.
    pub constant: i128,
    /// Indices into [`Invariant::fields`], each with 1 or -1.
    pub fields: Vec<(usize, i8)>,
}

/// How the left sum must compare with the right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    /// `<`
    Less,
    /// `<=`
    AtMost,
    /// `==`
    Equal,
    /// `!=`
    Unequal,
    /// `>=`
    AtLeast,
    /// `>`
    Greater,
}

/// How traces name it.
impl fmt::Display for Field {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Member(path) => out.write_str(&path.join(".")),
            Self::At { offset, leaf } => {
                let spelling = Leaf::SPELLINGS.iter().find(|(_, known)| known == leaf);
                write!(out, "{}{offset:+}", spelling.map_or("_", |(spelling, _)| spelling))
            }
        }
    }
}

impl Condition {
    /// Whether it is true of these values, one for each of [`Invariant::fields`].
    pub fn holds(&self, fields: &[i128]) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.holds(fields)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(fields)),
            Self::Not(inner) => !inner.holds(fields),
            Self::Compare(left, comparison, right) => {
                comparison.accepts(left.value(fields).cmp(&right.value(fields)))
            }
        }
    }
}

impl Comparison {
    pub(super) fn spelt(symbol: &str) -> Option<Self> {
        Some(match symbol {
            "<" => Self::Less,
            "<=" => Self::AtMost,
            "==" => Self::Equal,
            "!=" => Self::Unequal,
            ">=" => Self::AtLeast,
            ">" => Self::Greater,
            _ => return None,
        })
    }

    /// Whether it holds where the left side has this order to the right.
    pub(super) fn accepts(self, order: Ordering) -> bool {
        match self {
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Equal => order.is_eq(),
            Self::Unequal => order.is_ne(),
            Self::AtLeast => order.is_ge(),
            Self::Greater => order.is_gt(),
        }
    }

    /// The one that holds where this does not.
    pub(super) fn negated(self) -> Self {
        match self {
            Self::Less => Self::AtLeast,
            Self::AtMost => Self::Greater,
            Self::Equal => Self::Unequal,
            Self::Unequal => Self::Equal,
            Self::AtLeast => Self::Less,
            Self::Greater => Self::AtMost,
        }
    }

    /// The one that says the same with the sides swapped.
    pub(super) fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::Equal | Self::Unequal => self,
            Self::AtLeast => Self::AtMost,
            Self::Greater => Self::Less,
        }
    }
}

impl Sum {
    fn value(&self, fields: &[i128]) -> i128 {
        let terms = self.fields.iter().map(|&(field, sign)| i128::from(sign) * fields[field]);
        self.constant + terms.sum::<i128>()
    }
}
