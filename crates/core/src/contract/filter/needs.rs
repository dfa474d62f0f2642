//! What a condition asks of the types of its variables.

use crate::contract::{CallPattern, Comparison, Leaf, Term};

/// One use that a condition makes of a variable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// It is matched with a glob, or compared with a string.
    Text,
    /// It is added, masked, or put in order with something other than a number.
    Number,
    /// It stands on the left of this comparison with this number.
    Compared(Comparison, i128),
}

impl Need {
    /// Why the use makes no sense for a value of this type, as words to follow the value's name.
    /// [`Leaf::Unknown`] is a number here.
    pub fn objection(self, leaf: Leaf) -> Option<String> {
        let (comparison, number) = match (self, leaf.is_text()) {
            (Self::Text, true) | (Self::Number, false) => return None,
            (Self::Compared(Comparison::Equal | Comparison::Unequal, 0), _) => return None,
            (Self::Text, false) => return Some("is read as a number, not as a string".to_owned()),
            (_, true) => return Some("is a string, not a number".to_owned()),
            (Self::Compared(comparison, number), false) => (comparison, number),
        };
        let bits = 8 * u32::from(leaf.bytes());
        let (least, most): (i128, i128) = match leaf {
            Leaf::Bool => (0, 1),
            Leaf::Int { signed: true, .. } => (-1 << (bits - 1), (1 << (bits - 1)) - 1),
            Leaf::Int { .. } => (0, (1 << bits) - 1),
            _ => return None,
        };
        let can_be = match comparison {
            Comparison::Equal | Comparison::Unequal => leaf.narrow(number as u64) == number as u64,
            _ => [least, most].iter().any(|end| comparison.accepts(end.cmp(&number))),
        };
        let relation = match comparison {
            Comparison::Equal | Comparison::Unequal => "",
            Comparison::Less => "below ",
            Comparison::AtMost => "at most ",
            Comparison::AtLeast => "at least ",
            Comparison::Greater => "above ",
        };
        (!can_be).then(|| format!("lies from {least} to {most}, and is never {relation}{number}"))
    }

    /// Whether the answer would differ if a negative `int` were read as a large positive number.
    pub fn turns_on_sign(self) -> bool {
        match self {
            Self::Text | Self::Number => false,
            Self::Compared(Comparison::Equal | Comparison::Unequal, number) => number < 0,
            Self::Compared(..) => true,
        }
    }
}

impl CallPattern {
    /// The uses that the clause's `where` makes of one of this call's terms.
    pub fn needs_of(&self, term: &Term) -> impl Iterator<Item = Need> {
        let all = self.filter.iter().flat_map(|filter| &filter.needs);
        all.filter(move |(variable, _)| *term == Term::Variable(*variable)).map(|(_, need)| *need)
    }
}
