//! `class` blocks. Their text is for `prove`; only the invariants that a live run can check are
//! read here.

use std::ops::Range;

use super::{Kind, Parsed, Parser};
use crate::contract::{
    Place,
    clause::SAME_OBJECT,
    java::ClassBlock,
    lexer,
    syntax::{Address, Block, Body, Call, Clause, Formula, Item, Named},
    zones,
};

const FORM: &str = "write `class demo.Buffer { protects count; }`";

impl Parser<'_> {
    /// What follows `class`. Adds the block to `items`, and a clause for each invariant that can be one.
    pub(super) fn class(&mut self, items: &mut Vec<Item>) -> Parsed<()> {
        let Named { text: name, place } = self.function_name("a class", FORM)?;
        if *self.peek(0) != Kind::ClassBody {
            return Err(self.expected("`{`", FORM));
        }
        let braces = self.here().span;
        self.next += 1;
        self.eat(";");
        let at = |span| Place { source: place.source.clone(), span };
        let body = braces.start + 1..braces.end - 1;
        let mut unwatched_invariants = Vec::new();
        for (index, span) in invariants(&self.source.text, body.clone()).into_iter().enumerate() {
            let number = if index == 0 { String::new() } else { (index + 1).to_string() };
            match self.class_formula(span.clone()) {
                Some(formula) => items.push(clause(&name, &number, formula)),
                None => unwatched_invariants.push(at(span)),
            }
        }
        let body = at(body);
        items.push(Item::Class(ClassBlock { name, place, body, unwatched_invariants }));
        Ok(())
    }

    /// `None` if it says more than an `invariant` clause can.
    fn class_formula(&self, span: Range<usize>) -> Option<Formula> {
        let tokens = lexer::tokens_in(self.source, span).ok()?;
        let mut parser = Parser { tokens, next: 0, has_bare_fields: true, ..*self };
        let formula = parser.formula().ok()?;
        (*parser.peek(0) == Kind::End && !formula.fields.is_empty()).then_some(formula)
    }
}

/// The conditions of the `invariant` lines that stand directly in `body`.
fn invariants(text: &str, body: Range<usize>) -> Vec<Range<usize>> {
    let code = zones::code_of(&text[body.clone()]);
    let (mut found, mut start, mut depth) = (Vec::new(), 0, 0);
    for (at, character) in code.char_indices() {
        depth +=
            i32::from(matches!(character, '{' | '(')) - i32::from(matches!(character, '}' | ')'));
        if depth == 0 && matches!(character, ';' | '}') {
            let line = code[start..at].trim_start();
            if zones::first_word(line) == "invariant" {
                let condition = line["invariant".len()..].trim_start();
                found.push(body.start + at - condition.len()..body.start + at);
            }
            start = at + 1;
        }
    }
    found
}

/// `invariant CLASS.invariant: "CLASS.*" by this holds FORMULA`.
fn clause(class: &str, number: &str, formula: Formula) -> Item {
    let place = formula.place.clone();
    let named = |text: String| Named { text, place: place.clone() };
    let lock = Address {
        base: named(SAME_OBJECT.to_owned()),
        is_quoted: false,
        fields: Vec::new(),
        offset: 0,
        is_indirect: false,
        place: place.clone(),
    };
    let calls = vec![Call { name: named(format!("{class}.*")), arguments: None, result: None }];
    Item::Clause(Box::new(Clause {
        name: named(format!("{class}.invariant{number}")),
        place: place.clone(),
        body: Body::Invariant { calls, lock, formula },
        block: Block::default(),
    }))
}
