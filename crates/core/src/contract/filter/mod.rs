//! The condition of a `where` line, and how it judges values of which some may be missing.
//!
//! Negations are pushed down to the comparisons when it is compiled. A comparison about a variable
//! that is not bound then simply counts as true, so it can never be what rules a call out.

mod lower;
mod needs;
mod scope;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use wildmatch::WildMatch;

pub(super) use self::lower::lower;
pub use self::needs::Need;
use super::{Comparison, VariableSet};
use crate::value::Value;

/// A clause's `where` condition, compiled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    /// All must hold.
    parts: Vec<Part>,
    /// What the comparisons ask of each variable's type.
    needs: Vec<(usize, Need)>,
    local: VariableSet,
    /// As in Java, a value that is no string is never one that was read as a number.
    pub(super) has_typed_values: bool,
}

/// One of the conditions that `&&` joins at the top.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Part {
    test: Test,
    variables: VariableSet,
    /// No one call can judge it: it takes values from two calls of a violation.
    ties_calls: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Test {
    All(Vec<Test>),
    Any(Vec<Test>),
    Compare { left: Operand, comparison: Comparison, right: Operand, variables: VariableSet },
    Matches { variable: usize, glob: Glob, is_wanted: bool },
}

#[derive(Clone, Debug, PartialEq)]
struct Glob(WildMatch);

impl Eq for Glob {}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Operand {
    Int(i128),
    Text(String),
    /// A value has 64 bits, and only its type says whether the highest is a sign.
    Variable {
        index: usize,
        is_unsigned: bool,
    },
    /// Each term with 1 or -1.
    Sum(Vec<(i8, Operand)>),
    /// The bits that all have.
    Mask(Vec<Operand>),
}

/// What a condition comes to. `&&` takes the least of two, and `||` the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Truth {
    /// The values rule the call out.
    False,
    /// It turns on a value that is not known.
    Unknown,
    /// The values do not rule the call out.
    True,
}

impl From<bool> for Truth {
    fn from(is_true: bool) -> Self {
        if is_true { Self::True } else { Self::False }
    }
}

/// What is known of a variable that is bound.
#[derive(Clone, Copy, Debug)]
pub enum Known<'a> {
    /// Its value, which may be [`Value::Unreadable`].
    Value(&'a Value),
    /// Only that it is the address of something.
    NotNull,
    /// Nothing.
    Nothing,
}

/// The values that a [`Filter`] judges: those of a run, or what `check` can tell of them.
pub trait Values {
    /// The variables that have a value, known or not.
    fn bound(&self) -> VariableSet;

    /// What is known of one of those.
    fn get(&self, variable: usize) -> Known<'_>;

    /// Whether two of them are equal, where that is known though their values are not.
    fn are_equal(&self, _: usize, _: usize) -> Option<bool> {
        None
    }
}

/// These variables are bound, to values of which nothing is known.
struct Unread(VariableSet);

impl Values for Unread {
    fn bound(&self) -> VariableSet {
        self.0
    }

    fn get(&self, _: usize) -> Known<'_> {
        Known::Nothing
    }
}

impl Filter {
    /// The variables that it mentions.
    pub fn variables(&self) -> VariableSet {
        self.parts.iter().fold(0, |set, part| set | part.variables)
    }

    /// The variables that only name a value for the condition. They tie no calls together, so an
    /// instance does not bind them.
    pub fn local(&self) -> VariableSet {
        self.local
    }

    /// Whether some part takes values from more than one call.
    pub fn ties_calls(&self) -> bool {
        self.parts.iter().any(|part| part.ties_calls)
    }

    /// The variables of the parts that can be judged only on the values of both of two instances,
    /// which bind `one` and `other`.
    pub fn ties_between(&self, one: VariableSet, other: VariableSet) -> VariableSet {
        let needs_both =
            |part: &&Part| part.variables & one & !other != 0 && part.variables & other & !one != 0;
        self.parts.iter().filter(needs_both).fold(0, |set, part| set | part.variables)
    }

    /// What it comes to on these values.
    pub fn judge(&self, values: &impl Values) -> Truth {
        self.judge_about(VariableSet::MAX, values)
    }

    /// As [`judge`](Self::judge), for only the parts that mention one of `variables`.
    pub fn judge_about(&self, variables: VariableSet, values: &impl Values) -> Truth {
        let parts = self.parts.iter().filter(|part| part.variables & variables != 0);
        parts
            .map(|part| part.test.judge(values, self.has_typed_values))
            .min()
            .unwrap_or(Truth::True)
    }
}

impl Test {
    fn variables(&self) -> VariableSet {
        match self {
            Self::All(tests) | Self::Any(tests) => {
                tests.iter().fold(0, |set, test| set | test.variables())
            }
            Self::Compare { variables, .. } => *variables,
            Self::Matches { variable, .. } => 1 << variable,
        }
    }

    fn judge(&self, values: &impl Values, are_typed: bool) -> Truth {
        let holds = match self {
            Self::All(tests) => {
                return tests
                    .iter()
                    .map(|test| test.judge(values, are_typed))
                    .fold(Truth::True, Truth::min);
            }
            Self::Any(tests) => {
                return tests
                    .iter()
                    .map(|test| test.judge(values, are_typed))
                    .fold(Truth::False, Truth::max);
            }
            _ if self.variables() & !values.bound() != 0 => Some(true),
            Self::Compare { left, comparison: Comparison::Equal, right, .. } => {
                left.equals(right, values, are_typed)
            }
            Self::Compare { left, comparison: Comparison::Unequal, right, .. } => {
                left.equals(right, values, are_typed).map(|is_equal| !is_equal)
            }
            Self::Compare { left, comparison, right, .. } => (left.number(values))
                .zip(right.number(values))
                .map(|(left, right)| comparison.accepts(left.cmp(&right))),
            Self::Matches { variable, glob, is_wanted } => match values.get(*variable) {
                Known::Value(Value::Text(text)) => {
                    Some(glob.0.matches(&readable(text)) == *is_wanted)
                }
                // A null pointer is no string, so it fits no glob.
                Known::Value(Value::Int(int)) if *int == 0 || are_typed => Some(!is_wanted),
                _ => None,
            },
        };
        holds.map_or(Truth::Unknown, Truth::from)
    }
}

/// An operand's value, as far as `==` cares.
enum Compared<'a> {
    Bits(u64),
    Text(&'a str),
    NotNull,
}

impl Operand {
    fn variables(&self) -> VariableSet {
        match self {
            Self::Int(_) | Self::Text(_) => 0,
            Self::Variable { index, .. } => 1 << index,
            Self::Sum(terms) => terms.iter().fold(0, |set, (_, term)| set | term.variables()),
            Self::Mask(terms) => terms.iter().fold(0, |set, term| set | term.variables()),
        }
    }

    fn number(&self, values: &impl Values) -> Option<i128> {
        match self {
            Self::Int(int) => Some(*int),
            Self::Text(_) => None,
            &Self::Variable { index, is_unsigned } => match values.get(index) {
                Known::Value(&Value::Int(bits)) if is_unsigned => Some(bits.into()),
                Known::Value(&Value::Int(bits)) => Some(bits.cast_signed().into()),
                _ => None,
            },
            Self::Sum(terms) => {
                let signed =
                    |(sign, term): &(i8, Self)| Some(i128::from(*sign) * term.number(values)?);
                terms.iter().map(signed).sum()
            }
            Self::Mask(terms) => {
                terms.iter().try_fold(-1, |bits, term| Some(bits & term.number(values)?))
            }
        }
    }

    fn compared<'a>(&'a self, values: &'a impl Values) -> Option<Compared<'a>> {
        match self {
            Self::Text(text) => return Some(Compared::Text(text)),
            Self::Variable { index, .. } => match values.get(*index) {
                Known::Value(Value::Text(text)) => return Some(Compared::Text(text)),
                Known::NotNull => return Some(Compared::NotNull),
                _ => {}
            },
            _ => {}
        }
        // As in a call's terms, -1 equals a pointer with every bit set.
        self.number(values).map(|number| Compared::Bits(number as u64))
    }

    fn equals(&self, other: &Self, values: &impl Values, are_typed: bool) -> Option<bool> {
        match (self.compared(values), other.compared(values)) {
            (Some(Compared::Bits(left)), Some(Compared::Bits(right))) => Some(left == right),
            (Some(Compared::Text(left)), Some(Compared::Text(right))) => Some(left == right),
            (Some(Compared::Bits(0)), Some(_)) | (Some(_), Some(Compared::Bits(0))) => Some(false),
            (Some(Compared::Bits(_)), Some(Compared::Text(_)))
            | (Some(Compared::Text(_)), Some(Compared::Bits(_)))
                if are_typed =>
            {
                Some(false)
            }
            // A string that was read as an address may hold anything.
            _ => match (self, other) {
                (Self::Variable { index, .. }, Self::Variable { index: other, .. }) => {
                    values.are_equal(*index, *other)
                }
                _ => None,
            },
        }
    }
}

/// Undoes the escapes that [`Value::from_bytes`] gives a string that is not UTF-8, so that a path in
/// Latin-1 still starts with `/`. Each stray byte becomes one character.
fn readable(text: &str) -> Cow<'_, str> {
    let Some(escaped) = text.strip_prefix(char::REPLACEMENT_CHARACTER) else { return text.into() };
    let (mut bytes, mut rest) = (Vec::new(), escaped.bytes());
    let digit = |byte: Option<u8>| byte.and_then(|byte| char::from(byte).to_digit(16)).unwrap_or(0);
    while let Some(byte) = rest.next() {
        bytes.push(match (byte == b'\\').then(|| rest.next()).flatten() {
            None => byte,
            Some(b't') => b'\t',
            Some(b'r') => b'\r',
            Some(b'n') => b'\n',
            Some(b'x') => (16 * digit(rest.next()) + digit(rest.next())) as u8,
            Some(itself) => itself,
        });
    }
    String::from_utf8_lossy(&bytes).into_owned().into()
}
