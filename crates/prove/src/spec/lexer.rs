//! Splits the body of a `class` block into tokens, and steps through them.

use std::ops::Range;

use contractmon_core::contract::{ContractError, Place};

use super::Name;

pub(super) type Parsed<T> = Result<T, ContractError>;

/// Longer symbols come before their prefixes.
const SYMBOLS: [&str; 29] = [
    "==>", "==", "!=", "<=", ">=", "&&", "||", "<", ">", "!", "+", "-", "*", "/", "%", "(", ")",
    "{", "}", "[", "]", ",", ";", ".", "?", ":", "=", "&", "|",
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Word,
    Number,
    Quoted,
    Symbol,
    End,
}

/// The tokens of one block, and the position of the next.
pub(super) struct Tokens<'a> {
    body: &'a Place,
    tokens: Vec<(Kind, Range<usize>)>,
    next: usize,
    /// How many more levels the syntax tree may have.
    pub(super) depth_left: usize,
}

impl<'a> Tokens<'a> {
    pub(super) fn new(body: &'a Place) -> Parsed<Self> {
        let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
        let (mut tokens, mut at) = (Vec::new(), body.span.start);
        while let Some(first) = body.source.text[at..body.span.end].chars().next() {
            let rest = &body.source.text[at..body.span.end];
            let here = || Place { source: body.source.clone(), span: at..at + first.len_utf8() };
            let (kind, length) = if first.is_whitespace() {
                (None, first.len_utf8())
            } else if first == '#' {
                (None, rest.find('\n').unwrap_or(rest.len()))
            } else if first == '"' {
                let unclosed = || here().error("this text has no closing quote", "");
                (Some(Kind::Quoted), rest[1..].find('"').ok_or_else(unclosed)? + 2)
            } else if is_word(first) {
                let kind = if first.is_ascii_digit() { Kind::Number } else { Kind::Word };
                (Some(kind), rest.find(|c| !is_word(c)).unwrap_or(rest.len()))
            } else if let Some(symbol) = SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
                (Some(Kind::Symbol), symbol.len())
            } else {
                return Err(here().error(format!("unexpected `{first}` in a class block"), ""));
            };
            tokens.extend(kind.map(|kind| (kind, at..at + length)));
            at += length;
        }
        tokens.push((Kind::End, at..at));
        Ok(Self { body, tokens, next: 0, depth_left: 200 })
    }

    pub(super) fn kind(&self) -> Kind {
        self.tokens[self.next].0
    }

    pub(super) fn text(&self) -> &'a str {
        &self.body.source.text[self.tokens[self.next].1.clone()]
    }

    pub(super) fn here(&self) -> Place {
        Place { source: self.body.source.clone(), span: self.tokens[self.next].1.clone() }
    }

    /// From the start of `start` to the end of the last token taken.
    pub(super) fn since(&self, start: &Place) -> Place {
        let end = self.tokens[self.next.saturating_sub(1)].1.end;
        Place { source: self.body.source.clone(), span: start.span.start..end }
    }

    pub(super) fn advance(&mut self) {
        self.next = (self.next + 1).min(self.tokens.len() - 1);
    }

    /// Takes the next token if it is `text`.
    pub(super) fn take(&mut self, text: &str) -> bool {
        let fits = self.text() == text;
        if fits {
            self.advance();
        }
        fits
    }

    pub(super) fn expect(&mut self, text: &str) -> Parsed<()> {
        if self.take(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"), "")) }
    }

    pub(super) fn expected(&self, what: &str, hint: &str) -> ContractError {
        let found = match self.kind() {
            Kind::End => "the end of the block".to_owned(),
            _ => format!("`{}`", self.text()),
        };
        self.here().error(format!("expected {what}, found {found}"), hint)
    }

    pub(super) fn name(&mut self) -> Parsed<Name> {
        if self.kind() != Kind::Word {
            return Err(self.expected("a name", ""));
        }
        let name = Name { text: self.text().to_owned(), place: self.here() };
        self.advance();
        Ok(name)
    }

    pub(super) fn dotted_name(&mut self) -> Parsed<Name> {
        let mut name = self.name()?;
        while self.take(".") {
            name.text = format!("{}.{}", name.text, self.name()?.text);
        }
        Ok(Name { place: self.since(&name.place), text: name.text })
    }

    /// One item or more, with commas between.
    pub(super) fn list<T>(&mut self, item: fn(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Any number of items, and then `close`.
    pub(super) fn list_until<T>(
        &mut self,
        close: &str,
        item: fn(&mut Self) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        let items = if self.text() == close { Vec::new() } else { self.list(item)? };
        self.expect(close)?;
        Ok(items)
    }
}
