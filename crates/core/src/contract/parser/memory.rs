//! The addresses of locks, and the conditions of invariants.

use super::{Kind, Leaf, MAX_NESTING, Named, Parsed, Parser};
use crate::contract::{
    Comparison, Condition, Field, MAX_FIELDS, Sum,
    clause::SAME_OBJECT,
    syntax::{Address, Formula},
};

const OPERAND: &str =
    "an operand is a number, a constant, `null`, a field like `C.count`, or `i32(C + 8)`";

impl Parser<'_> {
    pub(super) fn address(&mut self) -> Parsed<Address> {
        let hint = "a lock is `C + 16`, `C.lock`, `*(C + 8)` or the name of a global";
        let first = self.next;
        let is_indirect = self.eat("*");
        let is_grouped = is_indirect && self.eat("(");
        let is_quoted = matches!(self.peek(0), Kind::Quoted(_));
        let base = self.name("a lock", hint)?;
        let fields = if is_indirect { Vec::new() } else { self.members()? };
        let takes_offset = fields.is_empty() && is_grouped == is_indirect;
        let offset = if takes_offset { self.offset()? } else { 0 };
        if is_grouped {
            self.expect(")", hint)?;
        }
        Ok(Address { base, is_quoted, fields, offset, is_indirect, place: self.since(first) })
    }

    fn members(&mut self) -> Parsed<Vec<String>> {
        let mut members = Vec::new();
        while self.eat(".") {
            let member = self.name("a field", "write `C.count`")?;
            if member.text.contains('-') {
                return Err(member.place.error("this is not a field", "put spaces around `-`"));
            }
            members.push(member.text);
        }
        Ok(members)
    }

    pub(super) fn formula(&mut self) -> Parsed<Formula> {
        let first = self.next;
        let mut reads = Reads::default();
        let condition = self.any(&mut reads, 0)?;
        let Reads { objects, fields } = reads;
        Ok(Formula { objects, fields, condition, place: self.since(first) })
    }

    fn any(&mut self, reads: &mut Reads, depth: usize) -> Parsed<Condition> {
        let mut options = Vec::new();
        while options.is_empty() || self.eat("||") {
            let mut parts = vec![self.simple_condition(reads, depth)?];
            while self.eat("&&") {
                parts.push(self.simple_condition(reads, depth)?);
            }
            options.push(Condition::All(parts));
        }
        Ok(Condition::Any(options))
    }

    fn simple_condition(&mut self, reads: &mut Reads, depth: usize) -> Parsed<Condition> {
        if depth > MAX_NESTING {
            let message = format!("conditions are limited to a nesting depth of {MAX_NESTING}");
            return Err(self.here().error(message, "split the invariant"));
        }
        if self.eat("!") {
            if !self.sees(0, "(") {
                return Err(self.expected("`(`", "write `!(A < B)`, or compare with `== 0`"));
            }
            return Ok(Condition::Not(Box::new(self.simple_condition(reads, depth + 1)?)));
        }
        if self.eat("(") {
            let inner = self.any(reads, depth + 1)?;
            self.expect(")", "parentheses group comparisons")?;
            return Ok(inner);
        }
        // `0 <= A <= B` means what it does in mathematics.
        let mut left = self.sum(reads)?;
        let mut chain = Vec::new();
        while let Kind::Symbol(symbol) = self.peek(0)
            && let Some(comparison) = Comparison::spelt(symbol)
        {
            self.next += 1;
            let right = self.sum(reads)?;
            chain.push(Condition::Compare(left, comparison, right.clone()));
            left = right;
        }
        if chain.is_empty() {
            return Err(self.expected("a comparison", "the comparisons are < <= == != >= >"));
        }
        Ok(Condition::All(chain))
    }

    fn sum(&mut self, reads: &mut Reads) -> Parsed<Sum> {
        let mut sum = Sum::default();
        let mut sign = if self.eat("-") { -1 } else { 1 };
        loop {
            match self.number_ahead() {
                Some(constant) => {
                    sum.constant += i128::from(sign) * constant;
                    self.next += 1;
                }
                None => sum.fields.push((self.field(reads)?, sign)),
            }
            sign = match () {
                () if self.eat("+") => 1,
                () if self.eat("-") => -1,
                () => return Ok(sum),
            };
        }
    }

    /// Returns its index among the fields read.
    fn field(&mut self, reads: &mut Reads) -> Parsed<usize> {
        let first = self.next;
        let field = if self.sees(1, "(") {
            let leaf = self.leaf()?;
            if !matches!(leaf, Leaf::Bool | Leaf::Int { .. }) {
                return Err(self.since(first).error("only integers and pointers compare", OPERAND));
            }
            self.next += 1;
            reads.objects.push(self.name("the object", OPERAND)?);
            let offset = self.offset()?;
            self.expect(")", OPERAND)?;
            Field::At { offset, leaf }
        } else if self.has_bare_fields
            && !matches!(self.peek(0), Kind::Word(word) if word == SAME_OBJECT)
        {
            let Named { text, place } = self.name("a field", OPERAND)?;
            reads.objects.push(Named { text: SAME_OBJECT.to_owned(), place });
            Field::Member([vec![text], self.members()?].concat())
        } else if self.sees(1, ".") {
            reads.objects.push(self.name("the object", OPERAND)?);
            Field::Member(self.members()?)
        } else {
            return Err(self.expected("an operand", OPERAND));
        };
        if let Some(known) = reads.fields.iter().position(|(known, _)| *known == field) {
            return Ok(known);
        }
        if reads.fields.len() == MAX_FIELDS {
            let message = format!("an invariant is limited to {MAX_FIELDS} fields");
            return Err(self.since(first).error(message, "split it into two invariants"));
        }
        reads.fields.push((field, self.since(first)));
        Ok(reads.fields.len() - 1)
    }
}

#[derive(Default)]
struct Reads {
    objects: Vec<Named>,
    fields: Vec<(Field, super::Place)>,
}
