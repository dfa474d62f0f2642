//! The values of `const` lines, which may use one another in any order.

use std::collections::{BTreeMap, HashMap};

use super::{
    MAX_NESTING, Place,
    clause::Checked,
    syntax::{Expression, Form, Named},
};
use crate::text;

/// The constants that hold in one file.
#[derive(Clone, Default)]
pub(super) struct Constants(BTreeMap<String, Constant>);

#[derive(Clone)]
struct Constant {
    value: i128,
    place: Place,
}

impl Constants {
    pub(super) fn get(&self, name: &str) -> Option<i128> {
        self.0.get(name).map(|constant| constant.value)
    }

    /// Adds those of an included file.
    pub(super) fn include(&mut self, other: &Self) -> Checked<()> {
        other.0.iter().try_for_each(|(name, constant)| self.add(name, constant.clone()))
    }

    /// Adds a file's own `const` lines.
    pub(super) fn define(&mut self, lines: &[(Named, Expression)]) -> Checked<()> {
        let first_lines = lines.iter().rev().map(|line| (line.0.text.as_str(), line)).collect();
        let mut resolver = Resolver { constants: self, first_lines, open: Vec::new() };
        lines.iter().try_for_each(|line| resolver.define(line).map(drop))
    }

    fn add(&mut self, name: &str, constant: Constant) -> Checked<()> {
        let first = self.0.entry(name.to_owned()).or_insert_with(|| constant.clone());
        if first.value == constant.value {
            return Ok(());
        }
        let message = format!("the constant `{name}` is defined twice, with different values");
        let hint = format!("it is {} here, and {} at {}", constant.value, first.value, first.place);
        Err(constant.place.error(message, hint))
    }
}

struct Resolver<'a> {
    constants: &'a mut Constants,
    first_lines: HashMap<&'a str, &'a (Named, Expression)>,
    /// The chain of constants that are waiting for a later one.
    open: Vec<&'a str>,
}

impl<'a> Resolver<'a> {
    fn define(&mut self, (name, expression): &'a (Named, Expression)) -> Checked<i128> {
        self.open.push(&name.text);
        let value = evaluate(expression, &mut |used, place| self.value_of(used, place))?;
        self.open.pop();
        self.constants.add(&name.text, Constant { value, place: name.place.clone() })?;
        Ok(value)
    }

    fn value_of(&mut self, name: &str, place: &Place) -> Checked<i128> {
        if let Some(value) = self.constants.get(name) {
            return Ok(value);
        }
        let Some(&line) = self.first_lines.get(name) else {
            let mut known: Vec<&str> = self.constants.0.keys().map(String::as_str).collect();
            known.extend(self.first_lines.keys().filter(|known| !self.open.contains(known)));
            known.sort_unstable();
            let hint = misspelling(name)
                .or_else(|| text::suggestion(name, known))
                .unwrap_or_else(|| format!("add `const {name} = VALUE;`"));
            return Err(place.error(format!("there is no constant `{name}`"), hint));
        };
        if self.open.contains(&name) {
            let message = format!("the constant `{name}` is defined by way of itself");
            return Err(place.error(message, "give it a number"));
        }
        if self.open.len() == MAX_NESTING {
            let message =
                format!("constants that use later ones are limited to a chain of {MAX_NESTING}");
            return Err(place.error(message, "put each before those that use it"));
        }
        self.define(line)
    }
}

/// The hint for an unknown name that is a slip of a known kind.
pub(super) fn misspelling(name: &str) -> Option<String> {
    match name {
        "NULL" | "nullptr" => Some("the null pointer is `null`".to_owned()),
        _ if name.contains('-') => Some("put spaces around `-`".to_owned()),
        _ => None,
    }
}

/// The number that `expression` stands for, where `value_of` gives those of names.
pub(super) fn evaluate(
    expression: &Expression,
    value_of: &mut dyn FnMut(&str, &Place) -> Checked<i128>,
) -> Checked<i128> {
    let place = &expression.place;
    let in_range = |value: Option<i128>| {
        let range = i128::from(i64::MIN)..=i128::from(u64::MAX);
        value.filter(|value| range.contains(value)).ok_or_else(|| {
            place.error("this is not a 64-bit integer", "a constant lies from -2^63 to 2^64 - 1")
        })
    };
    let not_a_number = || {
        let hint = "a constant is an integer, or others joined with `|`, `&`, `+`, `-` or `<<`";
        place.error("this is not a number", hint)
    };
    match &expression.form {
        Form::Int(int) => Ok(*int),
        Form::Name(name) => value_of(name, place),
        Form::Group(inner) => evaluate(inner, value_of),
        Form::Negative(inner) => in_range(Some(-evaluate(inner, value_of)?)),
        Form::Text(_) | Form::Not(_) => Err(not_a_number()),
        Form::Chain(operands, operators) => {
            let mut left = evaluate(&operands[0], value_of)?;
            for (operator, operand) in operators.iter().zip(&operands[1..]) {
                let right = evaluate(operand, value_of)?;
                left = in_range(match *operator {
                    "|" => Some(left | right),
                    "&" => Some(left & right),
                    "+" => Some(left + right),
                    "-" => Some(left - right),
                    "<<" => (0..64).contains(&right).then(|| left << right),
                    _ => return Err(not_a_number()),
                })?;
            }
            Ok(left)
        }
    }
}
