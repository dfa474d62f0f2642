//! The expressions of `where` and `const` lines.

use super::{Kind, MAX_NESTING, Parsed, Parser};
use crate::contract::syntax::{Expression, Form};

/// The operators, from the loosest to the tightest. Unlike C's, `&` and `|` bind tighter than a
/// comparison, so `Flags & 4 != 0` means what it seems to.
const LEVELS: [&[&str]; 7] = [
    &["||"],
    &["&&"],
    &["<", "<=", "==", "!=", ">=", ">", "matches"],
    &["|"],
    &["&"],
    &["<<"],
    &["+", "-"],
];

impl Parser<'_> {
    /// An expression, up to the end of its line of a block or file.
    pub(super) fn expression(&mut self) -> Parsed<Expression> {
        self.chain(0, 0).and_then(|expression| self.refuse_slips().map(|()| expression))
    }

    /// Names the cause where an expression has stopped at an operator that it does not have.
    fn refuse_slips(&self) -> Parsed<()> {
        let hint = match self.peek(0) {
            Kind::Symbol("=") => "equality is `==`",
            Kind::Symbol("<-") => "put a space between `<` and `-`",
            Kind::Symbol("." | "->") => {
                "only the values of calls can be compared; a `fn` line can read a field"
            }
            Kind::Symbol("!") => "write `!(Path matches \"/*\")`",
            Kind::Symbol("*") => "there is no multiplication",
            Kind::Symbol(",") => "join conditions with `&&`, and give each constant its own line",
            Kind::Word(word) if word == "and" || word == "or" => "write `&&` or `||`",
            _ => return Ok(()),
        };
        Err(self.expected("an operator", hint))
    }

    fn chain(&mut self, level: usize, depth: usize) -> Parsed<Expression> {
        let Some(known) = LEVELS.get(level) else { return self.unary(depth) };
        let first = self.next;
        let (mut operands, mut operators) = (vec![self.chain(level + 1, depth)?], Vec::new());
        while let Some(&operator) = known.iter().find(|operator| self.eat_operator(operator)) {
            operators.push(operator);
            operands.push(self.chain(level + 1, depth)?);
        }
        Ok(match operators.is_empty() {
            true => operands.remove(0),
            false => {
                Expression { form: Form::Chain(operands, operators), place: self.since(first) }
            }
        })
    }

    fn eat_operator(&mut self, operator: &str) -> bool {
        match operator {
            "matches" => self.eat_word(operator),
            "<<" => self.sees(1, "<") && self.eat("<") && self.eat("<"),
            _ => self.eat(operator),
        }
    }

    fn unary(&mut self, depth: usize) -> Parsed<Expression> {
        if depth > MAX_NESTING {
            let message = format!("expressions are limited to a nesting depth of {MAX_NESTING}");
            return Err(self.here().error(message, "remove parentheses, or split it"));
        }
        let first = self.next;
        let form = if self.eat("!") {
            if !self.sees(0, "(") {
                return Err(self.expected("`(`", "write `!(Flags & 4)`, or compare with `== 0`"));
            }
            Form::Not(Box::new(self.unary(depth)?))
        } else if self.eat("-") {
            Form::Negative(Box::new(self.unary(depth + 1)?))
        } else if self.eat("(") {
            let inner = self.chain(0, depth + 1)?;
            self.refuse_slips()?;
            self.expect(")", &format!("it was opened on line {}", self.since(first).line()))?;
            Form::Group(Box::new(inner))
        } else {
            let form = match (self.number_ahead(), self.peek(0)) {
                (Some(number), _) => Form::Int(number),
                (_, Kind::Quoted(text)) => Form::Text(text.clone()),
                (_, Kind::Word(word)) if word != "_" => Form::Name(word.clone()),
                _ => {
                    let hint = "a value is a number, a constant, `null`, a variable or a string";
                    return Err(self.expected("a value", hint));
                }
            };
            self.next += 1;
            form
        };
        Ok(Expression { form, place: self.since(first) })
    }

    /// The number that the next token stands for, if it is a literal or a constant.
    pub(super) fn number_ahead(&self) -> Option<i128> {
        match self.peek(0) {
            Kind::Int(int) => Some((*int).into()),
            Kind::Word(word) if word == "null" || word == "false" => Some(0),
            Kind::Word(word) if word == "true" => Some(1),
            Kind::Word(word) => self.constants.get(word),
            _ => None,
        }
    }
}
