//! Variables that were meant as constants. Both start with a capital, and a variable matches any value.

use super::{File, Misreading, known};
use crate::contract::{Clause, Contracts, Function, FunctionId, Leaf, Place, Rule, Term};

/// One variable of one clause.
#[derive(Clone, Debug)]
pub struct Variable {
    /// As it is spelt.
    pub name: String,
    /// Where the clause first has it.
    pub place: Place,
    /// The values that it stands for.
    pub positions: Vec<Position>,
    /// Its spelling and its use are those of a constant, whatever the program has.
    pub looks_constant: bool,
    /// A warning gives its value already, so a look at the program would tell nothing new.
    pub is_settled: bool,
}

/// An argument of a function, or its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// The function.
    pub function: FunctionId,
    /// Counting from 0. `None` is the result.
    pub argument: Option<usize>,
    /// The `fn` line has another value read than the one that the function declares there.
    pub is_reinterpreted: bool,
}

/// A constant of a program that has the name of a variable.
#[derive(Clone, Debug)]
pub struct Constant {
    /// An index into [`Misreadings::variables`](super::Misreadings::variables).
    pub variable: usize,
    /// Its value.
    pub value: i128,
    /// What it is, such as `an enumerator in ./shop`.
    pub origin: String,
}

impl Variable {
    /// What to say of it, if anything. `constant` is the program's of this name.
    pub fn warning(&self, constant: Option<&Constant>) -> Option<Misreading> {
        let name = &self.name;
        let value = constant.map(|constant| constant.value).or(known::value(name).map(i128::from));
        let seeming = match constant {
            Some(constant) => format!("is {}", constant.origin),
            None if self.looks_constant => "looks like a constant".to_owned(),
            None => return None,
        };
        let line = match value {
            Some(value) => format!("add `const {name} = {value};`"),
            None => format!("add `const {name} = VALUE;` with its number"),
        };
        let rename = if constant.is_some() { "rename it" } else { "spell it like `Key`" };
        Some(Misreading {
            kind: "constant",
            place: self.place.clone(),
            message: format!(
                "`{name}` {seeming}, but here it is a variable, which matches any value"
            ),
            hint: format!("{line}; if a variable is meant, {rename}"),
        })
    }
}

/// The clause's variables that could be constants.
pub(super) fn of(file: &File, clause: &Clause, contracts: &Contracts) -> Vec<Variable> {
    let span = &clause.place.span;
    let after = &file.code[span.end..];
    let block = after.trim_start().starts_with('{').then(|| after.find('}')).flatten();
    // The clause's own name may be that of a variable.
    let name = file.code[span.clone()].find(": ").map_or(0, |colon| colon + 1);
    let words: Vec<_> = file.words_in(span.start + name..span.end + block.unwrap_or(0)).collect();
    let variable = |(index, name): (usize, &String)| {
        let mut mentions = words.iter().filter(|&word| file.code[word.clone()] == **name);
        let place = file.place(mentions.next()?.clone());
        let positions = positions(clause, index, contracts);
        let has_other_use = mentions.count() >= positions.len() || is_object(clause, index);
        let looks_constant =
            known::value(name).is_some() || looks_constant(name, &positions, has_other_use);
        let is_number =
            |position: &Position| declared(contracts, position).is_none_or(|leaf| !leaf.is_text());
        (name.starts_with(char::is_uppercase)
            && (looks_constant || positions.iter().all(is_number)))
        .then(|| Variable {
            name: name.clone(),
            place,
            positions,
            looks_constant,
            is_settled: known::value(name).is_some(),
        })
    };
    clause.variables.iter().enumerate().filter_map(variable).collect()
}

fn positions(clause: &Clause, variable: usize, contracts: &Contracts) -> Vec<Position> {
    let mut positions = Vec::new();
    // An implied spoiler repeats the target's first argument, which its author wrote only once.
    let [left, right] = clause.rule.lists();
    let is_implied = matches!(clause.rule, Rule::Contract { .. })
        && !clause.place.text().contains(['<', '⇐', '←', '⟵', '⟸']);
    for call in left.iter().chain(if is_implied { &[] } else { right }) {
        for (index, term) in call.terms().enumerate() {
            let argument = (index < call.arguments.len()).then_some(index);
            let is_reinterpreted = is_reinterpreted(&contracts.functions[call.function], argument);
            let position = Position { function: call.function, argument, is_reinterpreted };
            positions.extend((*term == Term::Variable(variable)).then_some(position));
        }
    }
    positions
}

/// Whether the clause is about the object that the variable holds, so that one mention is enough.
fn is_object(clause: &Clause, variable: usize) -> bool {
    match &clause.rule {
        Rule::Drop { .. } | Rule::Task { .. } => true,
        Rule::Serial { key, .. } => key.trailing_zeros() as usize == variable,
        _ => false,
    }
}

/// Whether the value lies inside or behind the argument, or a `slice` before it may count as two.
fn is_reinterpreted(function: &Function, argument: Option<usize>) -> bool {
    function.parts.at(argument).is_some()
        || function.signature.as_ref().is_some_and(|line| match argument {
            None => !line.result.loads.is_empty(),
            Some(index) => {
                line.parameters.get(index).is_some_and(|own| !own.loads.is_empty())
                    || line.parameters.iter().take(index).any(|earlier| earlier.leaf == Leaf::Slice)
            }
        })
}

fn declared(contracts: &Contracts, position: &Position) -> Option<Leaf> {
    let line = contracts.functions[position.function].signature.as_ref()?;
    Some(position.argument.map_or(Some(&line.result), |index| line.parameters.get(index))?.leaf)
}

/// Capitals joined by `_` are C's way with constants. One word in capitals is as likely a variable,
/// such as `DB` or `CONN`, so it counts only if it ties nothing together, or only results.
fn looks_constant(name: &str, positions: &[Position], has_other_use: bool) -> bool {
    let letters = |text: &str| text.chars().filter(char::is_ascii_uppercase).count();
    let has_prefix = name.split_once('_').is_some_and(|(first, rest)| {
        !first.contains(char::is_lowercase) && letters(name) > 2 && letters(rest) > 0
    });
    if has_prefix && (!name.contains(char::is_lowercase) || !has_other_use && positions.len() == 1)
    {
        return true;
    }
    let is_shouted = letters(name) > 2 && !name.contains(char::is_lowercase);
    let is_answer = matches!(name, "OK" | "Ok" | "NO" | "ON" | "None" | "Success");
    let ties_nothing = positions.len() == 1 || positions.iter().all(|own| own.argument.is_none());
    (is_shouted || is_answer) && ties_nothing && !has_other_use
}
