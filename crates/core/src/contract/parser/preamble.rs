//! A first pass over a file for its `include` and `const` lines. A constant may be used before its
//! line, or come from another file, and the rest cannot be parsed without it.

use super::{Kind, Parsed, Parser};
use crate::contract::syntax::{Expression, Named, Preamble};

pub(super) const CONST_FORM: &str = "write `const O_CREAT = 0100;`";

impl Parser<'_> {
    /// Passes over the other items, whose faults are left for the second pass.
    pub(super) fn preamble(&mut self) -> Parsed<Preamble> {
        let mut preamble = Preamble::default();
        let (mut starts_item, mut is_in_block) = (true, false);
        while *self.peek(0) != Kind::End {
            if starts_item && self.sees(2, ";") && self.eat_word("include") {
                preamble.includes.extend(self.name("", "").ok());
            } else if starts_item && self.eat_word("const") {
                let first = self.next - 1;
                preamble.constants.push(self.constant_line()?);
                if !self.sees(0, ";") {
                    return Err(self.unfinished(first));
                }
            }
            is_in_block = self.sees(0, "{") || is_in_block && !self.sees(0, "}");
            starts_item =
                !is_in_block && matches!(self.peek(0), Kind::Symbol(";" | "}") | Kind::ClassBody);
            self.next += 1;
        }
        Ok(preamble)
    }

    /// What follows `const`, up to its `;`.
    pub(super) fn constant_line(&mut self) -> Parsed<(Named, Expression)> {
        let is_free = |word: &str| {
            !word.contains('-') && !["_", "null", "true", "false", "this"].contains(&word)
        };
        if !matches!(self.peek(0), Kind::Word(word) if is_free(word)) {
            return Err(self.expected("a name for the constant", CONST_FORM));
        }
        let name = self.name("a name for the constant", CONST_FORM)?;
        let hint = match self.peek(0) {
            Kind::Word(_) | Kind::Symbol(":") => "a constant has no type: `const O_CREAT = 0100;`",
            _ => CONST_FORM,
        };
        self.expect("=", hint)?;
        Ok((name, self.expression()?))
    }
}
