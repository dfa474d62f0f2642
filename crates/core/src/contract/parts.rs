//! The parts of values that an `fn` line picks: `str + 8` and `_.conn.id`.

use std::{collections::HashMap, fmt};

use super::{CallPattern, Clause, ContractError, Contracts, FunctionId, Place, Term};
use crate::value::Value;

/// What an `fn` line says beyond its [`Signature`](super::Signature).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Parts {
    /// In order. `None` stands for the whole of what the type reads.
    pub parameters: Vec<Option<Part>>,
    /// Likewise for the result.
    pub result: Option<Part>,
}

/// The part of an argument or result that is compared.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// `str + 8`: so many bytes past the address that the type gives.
    Offset(i32),
    /// `_.conn.id`. Only the program knows its type, so the signature has `_`.
    Field(FieldPath),
}

/// A field, and those that lead to it.
#[derive(Clone, Debug)]
pub struct FieldPath {
    /// Outermost first, and never empty.
    pub names: Vec<String>,
    /// Its text.
    pub place: Place,
}

/// Two `fn` lines that name the same field agree, wherever they stand.
impl PartialEq for FieldPath {
    fn eq(&self, other: &Self) -> bool {
        self.names == other.names
    }
}

impl Eq for FieldPath {}

impl fmt::Display for FieldPath {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "_.{}", self.names.join("."))
    }
}

impl Parts {
    /// That of an argument, or without `position` that of the result.
    pub fn at(&self, position: Option<usize>) -> Option<&Part> {
        position.map_or(self.result.as_ref(), |position| self.parameters.get(position)?.as_ref())
    }

    /// As [`at`](Self::at), if it is a field by name.
    pub fn field_at(&self, position: Option<usize>) -> Option<&FieldPath> {
        if let Some(Part::Field(path)) = self.at(position) { Some(path) } else { None }
    }
}

impl Contracts {
    /// The parts of the line that [`signature_of`](Self::signature_of) gives.
    pub fn parts_of(&self, functions: &[FunctionId]) -> Option<&Parts> {
        let mut named = functions.iter().map(|&id| &self.functions[id]);
        named.find(|function| function.signature.is_some()).map(|function| &function.parts)
    }
}

/// Which values turned out to be strings in one program, and which numbers.
///
/// The compiler refuses to compare a string with a number, but it does not know a field's type.
/// Such a clause could never match, and so would pass for clean.
#[derive(Clone, Debug, Default)]
pub struct ValueKinds(HashMap<(FunctionId, Option<usize>), Kinds>);

/// A name may stand for overloads of both kinds.
#[derive(Clone, Copy, Debug, Default)]
struct Kinds {
    is_text: bool,
    is_number: bool,
}

impl Kinds {
    fn meets(self, other: Self) -> bool {
        self.is_text && other.is_text || self.is_number && other.is_number
    }

    fn noun(self) -> &'static str {
        if self.is_text { "a string" } else { "a number" }
    }
}

/// One term of a clause, and what the program has there.
#[derive(Clone, Copy)]
struct Use<'a> {
    function: FunctionId,
    position: Option<usize>,
    term: &'a Term,
    kinds: Kinds,
}

impl ValueKinds {
    /// Notes how an argument, or else the result, of the function with these names is read.
    pub fn note(&mut self, functions: &[FunctionId], position: Option<usize>, is_text: bool) {
        for &function in functions {
            let kinds = self.0.entry((function, position)).or_default();
            kinds.is_text |= is_text;
            kinds.is_number |= !is_text;
        }
    }

    /// Refuses a field that a clause compares with a value of the other kind.
    pub fn check(&self, contracts: &Contracts) -> Result<(), ContractError> {
        // A pack must not stop a watch, and its own tests show that its values agree.
        let own = contracts.clauses.iter().filter(|clause| !clause.place.source.is_pack);
        own.into_iter().try_for_each(|clause| self.check_clause(clause, contracts))
    }

    fn check_clause(&self, clause: &Clause, contracts: &Contracts) -> Result<(), ContractError> {
        let uses: Vec<_> = clause.calls().into_iter().flat_map(|call| self.uses(call)).collect();
        let name = |of: &Use| contracts.functions[of.function].name.as_str();
        for own in &uses {
            let Some(path) = contracts.functions[own.function].parts.field_at(own.position) else {
                continue;
            };
            let (other, hint) = match own.term {
                // A `char *` may be null.
                Term::Any | Term::Literal(Value::Int(0)) => continue,
                Term::Literal(literal) => {
                    let is_text = matches!(literal, Value::Text(_));
                    if own.kinds.meets(Kinds { is_text, is_number: !is_text }) {
                        continue;
                    }
                    (literal.to_string(), "change the literal, or name another field".to_owned())
                }
                Term::Variable(_) => {
                    let clashes =
                        |other: &&Use| other.term == own.term && !other.kinds.meets(own.kinds);
                    let Some(other) = uses.iter().find(clashes) else { continue };
                    let hint = match other.kinds.is_text {
                        true => "name another field".to_owned(),
                        false => format!(
                            "if that is a string too, give it the type `str` in a `fn {}` line",
                            name(other)
                        ),
                    };
                    (format!("{} of `{}`", other.kinds.noun(), name(other)), hint)
                }
            };
            let message = format!(
                "`{path}` of `{}` is {}, which `{}` compares with {other}",
                name(own),
                own.kinds.noun(),
                clause.name
            );
            return Err(path.place.error(message, format!("the two can never be equal; {hint}")));
        }
        Ok(())
    }

    /// The terms of a call whose values can be read.
    fn uses<'a>(&self, call: &'a CallPattern) -> impl Iterator<Item = Use<'a>> {
        call.terms().enumerate().filter_map(|(index, term)| {
            let position = (index < call.arguments.len()).then_some(index);
            let kinds = *self.0.get(&(call.function, position))?;
            Some(Use { function: call.function, position, term, kinds })
        })
    }
}
