//! The `within` line of a clause's block.

use super::{Kind, Parsed, Parser};
use crate::contract::{Place, syntax::Named};

const FORM: &str = "write `within serve;`, or `within \"serve_*\" | handle;` for several functions";

impl Parser<'_> {
    /// Reads the names that follow `within`, which is at `word`, into the block's `scopes`.
    pub(super) fn within(&mut self, word: &Place, scopes: &mut Vec<Named>) -> Parsed<()> {
        if !scopes.is_empty() {
            return Err(word.error("this clause has `within` twice", "join the names with `|`"));
        }
        scopes.push(self.function_name("a function", FORM)?);
        while self.eat("|") {
            scopes.push(self.function_name("a function", FORM)?);
        }
        let hint = match self.peek(0) {
            Kind::Symbol("(") => "`within` takes a function's name alone, with no arguments",
            Kind::Symbol("*" | "?" | "<" | ".") => {
                "put a name in double quotes if it has operators, templates or globs"
            }
            Kind::Symbol(",") | Kind::Quoted(_) => "join the names with `|`",
            _ => return Ok(()),
        };
        Err(self.expected("`;`", hint))
    }
}
