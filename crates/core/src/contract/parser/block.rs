//! The block that may end a clause, and the `suppress` item.

use super::{Kind, MAX_CALLS_PER_SIDE, Named, Parsed, Parser};
use crate::{
    contract::{Suppression, syntax::Block},
    text,
};

/// The words that start a line of a block.
const BLOCK_WORDS: &[&str] = &["advice", "except", "together", "where", "within"];

pub(super) const SUPPRESS_FORM: &str =
    "write `suppress CLAUSE in \"GLOB\" because \"WHY\";`, or leave out `in \"GLOB\"`";

impl Parser<'_> {
    /// What follows `{`, up to and including `}`.
    pub(super) fn block(&mut self) -> Parsed<Block> {
        let opened_on = self.since(self.next - 1).line();
        let mut block = Block::default();
        while !self.eat("}") {
            let word = self.here();
            if self.eat_word("advice") {
                let advice = self.prose("the advice", "write `advice \"Use strtok_r.\";`")?;
                if block.advice.replace(advice).is_some() {
                    let hint = "strings that follow one `advice` are joined, so it can span lines";
                    return Err(word.error("this clause has `advice` twice", hint));
                }
            } else if self.eat_word("where") {
                block.conditions.push(self.expression()?);
            } else if self.eat_word("except") {
                self.exceptions(&mut block.except)?;
            } else if self.eat_word("together") {
                block.together = Some(word);
            } else if self.eat_word("within") {
                self.within(&word, &mut block.within)?;
            } else {
                return Err(self.unknown_in_block(opened_on));
            }
            if !self.eat(";") && !self.sees(0, "}") {
                return Err(self.expected("`;`", "each line of a block ends with `;`"));
            }
        }
        Ok(block)
    }

    /// Adds the names that follow `except`.
    fn exceptions(&mut self, names: &mut Vec<Named>) -> Parsed<()> {
        let hint = "write `except map_len | \"map_debug_*\";`: names alone, with globs in quotes";
        loop {
            if names.len() == MAX_CALLS_PER_SIDE {
                let message = format!("`except` is limited to {MAX_CALLS_PER_SIDE} names");
                return Err(self.here().error(message, "leave several out with a glob"));
            }
            names.push(self.function_name("a function", hint)?);
            if !self.eat("|") {
                break;
            }
        }
        match self.peek(0) {
            Kind::Symbol("(" | "*" | "?" | "<" | ",") | Kind::Quoted(_) => {
                Err(self.expected("`|` or `;`", hint))
            }
            _ => Ok(()),
        }
    }

    fn unknown_in_block(&self, opened_on: usize) -> super::ContractError {
        let known = format!("a block can hold: {}", BLOCK_WORDS.join(", "));
        match self.peek(0) {
            Kind::Word(word) if !super::KEYWORDS.contains(&word.as_str()) => self.here().error(
                format!("`{word}` is not a word of a clause's block"),
                text::suggestion(word, BLOCK_WORDS).unwrap_or(known),
            ),
            _ => {
                self.expected("`}`", &format!("the block was opened on line {opened_on}; {known}"))
            }
        }
    }

    /// What follows `suppress`, which is the token at `first`.
    pub(super) fn suppression(&mut self, first: usize) -> Parsed<Suppression> {
        let clause = self.function_name("a clause's name", SUPPRESS_FORM)?.text;
        let glob = self.eat_word("in").then(|| self.name("a glob in quotes", SUPPRESS_FORM));
        let glob = glob.transpose()?.map(|glob| glob.text);
        self.expect_word("because", SUPPRESS_FORM)?;
        let because = self.prose("the reason", SUPPRESS_FORM)?;
        Ok(Suppression { clause, glob, because, place: self.since(first) })
    }

    /// Words for a person to read: one or more strings, joined with spaces.
    fn prose(&mut self, what: &str, hint: &str) -> Parsed<String> {
        let first = self.next;
        let mut pieces = Vec::new();
        while let Kind::Quoted(piece) = self.peek(0) {
            pieces.extend(piece.split_whitespace().map(str::to_owned));
            self.next += 1;
        }
        if self.next == first {
            return Err(self.expected(&format!("{what} in quotes"), hint));
        }
        if pieces.is_empty() {
            return Err(self.since(first).error(format!("{what} is empty"), hint));
        }
        Ok(pieces.join(" "))
    }
}
