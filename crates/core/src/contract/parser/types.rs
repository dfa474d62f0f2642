//! The types in an `fn` line.

use contract_common::MAX_LOADS;

use super::{Parsed, Parser};
use crate::contract::{Leaf, Signature, Type, lexer::Kind};

impl Parser<'_> {
    pub(super) fn signature(&mut self) -> Parsed<Signature> {
        self.expect("(", "write `fn NAME(ptr, i32) -> bool;`")?;
        let parameters = self.list(Self::value_type)?;
        let result = if self.eat("->") { self.value_type()? } else { Type::default() };
        Ok(Signature { parameters, result })
    }

    fn value_type(&mut self) -> Parsed<Type> {
        let first = self.next;
        let mut has_offset = Vec::new();
        while self.eat("*") {
            has_offset.push(self.eat("("));
        }
        let leaf = self.leaf()?;
        if has_offset.len() + usize::from(leaf == Leaf::StdString) > MAX_LOADS {
            let message = format!("a type is limited to {MAX_LOADS} pointers");
            return Err(self.since(first).error(message, "`std::string` counts as one"));
        }
        let mut loads = vec![0; has_offset.len()];
        for (offset, _) in loads.iter_mut().zip(has_offset).rev().filter(|(_, has)| *has) {
            *offset = self.offset()?;
            self.expect(")", "a value behind a pointer is `*(u32 + 8)`")?;
        }
        Ok(Type { loads, leaf })
    }

    pub(super) fn leaf(&mut self) -> Parsed<Leaf> {
        let word = match self.peek(0) {
            Kind::Word(word) => word.as_str(),
            _ => "",
        };
        if let Some(&(_, leaf)) = Leaf::SPELLINGS.iter().find(|(spelling, _)| *spelling == word) {
            self.next += 1;
            return Ok(leaf);
        }
        let hint = match word {
            "int" => "C's `int` is `i32`",
            "void" => "leave out `-> TYPE` for a function that returns nothing; `void *` is `ptr`",
            _ => {
                "the types are ptr, bool, i8..i64, u8..u64, f32, f64, str, slice, std::string, _ and *TYPE"
            }
        };
        Err(self.expected("a type", hint))
    }

    /// `+ N`, `- N` or nothing.
    pub(super) fn offset(&mut self) -> Parsed<i32> {
        const LIMIT: i128 = 1 << 30;
        let sign = match () {
            () if self.eat("+") => 1,
            () if self.eat("-") => -1,
            () => return Ok(0),
        };
        match self.number_ahead() {
            Some(bytes) if bytes.abs() < LIMIT => {
                self.next += 1;
                Ok(sign * bytes as i32)
            }
            _ => Err(self.expected("an offset", "an offset is a number of bytes below 2^30")),
        }
    }
}
