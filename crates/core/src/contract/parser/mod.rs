//! Tokens to syntax, by recursive descent.

mod block;
mod class;
mod clauses;
mod expression;
mod memory;
mod preamble;
mod types;
mod within;

use std::sync::Arc;

use super::{
    ContractError, Leaf, MAX_ARGUMENTS, MAX_CALLS_PER_SIDE, MAX_NESTING, Place, Source,
    constants::Constants,
    java::JavaName,
    lexer::{self, Kind, Token},
    syntax::{Block, Body, Call, Clause, Item, Named, Preamble, Shape, Side, Term, TermKind},
};
use crate::{text, value::Value};

type Parsed<T> = Result<T, ContractError>;

const KEYWORDS: &[&str] = &[
    "class",
    "const",
    "contract",
    "drop",
    "fn",
    "guarded",
    "include",
    "invariant",
    "library",
    "lock",
    "serial",
    "suppress",
    "sync",
    "task",
];

/// The file's `include` and `const` lines, which [`parse`] needs the outcome of.
pub(super) fn preamble(source: &Arc<Source>) -> Parsed<Preamble> {
    Parser::new(source, &Constants::default())?.preamble()
}

pub(super) fn parse(source: &Arc<Source>, constants: &Constants) -> Parsed<Vec<Item>> {
    let mut parser = Parser::new(source, constants)?;
    let mut items = Vec::new();
    while *parser.peek(0) != Kind::End {
        if parser.eat_word("class") {
            parser.class(&mut items)?;
            continue;
        }
        let first = parser.next;
        let mut item = parser.item()?;
        if let Item::Clause(clause) = &mut item
            && parser.eat("{")
        {
            clause.block = parser.block()?;
            // The block stands for the `;`, but a C programmer may well write both.
            parser.eat(";");
        } else if !parser.eat(";") {
            return Err(parser.unfinished(first));
        }
        items.push(item);
    }
    Ok(items)
}

struct Parser<'a> {
    source: &'a Arc<Source>,
    tokens: Vec<Token>,
    next: usize,
    constants: &'a Constants,
    /// In a `class` block, a plain word is a field of `this`.
    has_bare_fields: bool,
}

impl<'a> Parser<'a> {
    fn new(source: &'a Arc<Source>, constants: &'a Constants) -> Parsed<Self> {
        Ok(Self {
            source,
            tokens: lexer::tokens(source)?,
            next: 0,
            constants,
            has_bare_fields: false,
        })
    }

    fn token(&self, index: usize) -> &Token {
        &self.tokens[index.min(self.tokens.len() - 1)]
    }

    fn peek(&self, ahead: usize) -> &Kind {
        &self.token(self.next + ahead).kind
    }

    fn sees(&self, ahead: usize, symbol: &str) -> bool {
        matches!(self.peek(ahead), Kind::Symbol(found) if *found == symbol)
    }

    fn eat(&mut self, symbol: &str) -> bool {
        let found = self.sees(0, symbol);
        self.next += usize::from(found);
        found
    }

    fn here(&self) -> Place {
        Place { source: self.source.clone(), span: self.token(self.next).span.clone() }
    }

    /// From the token at `first` to the last one taken.
    fn since(&self, first: usize) -> Place {
        let span = self.token(first).span.start..self.token(self.next - 1).span.end;
        Place { source: self.source.clone(), span }
    }

    fn expected(&self, what: &str, hint: &str) -> ContractError {
        let found = match self.peek(0) {
            Kind::End => "the end of the file".to_owned(),
            _ => format!("`{}`", &self.source.text[self.here().span]),
        };
        self.here().error(format!("expected {what}, found {found}"), hint)
    }

    fn expect(&mut self, symbol: &str, hint: &str) -> Parsed<()> {
        if self.eat(symbol) { Ok(()) } else { Err(self.expected(&format!("`{symbol}`"), hint)) }
    }

    /// The item that starts at the token `first` has no `;`.
    fn unfinished(&self, first: usize) -> ContractError {
        let keyword = &self.source.text[self.token(first).span.clone()];
        if *self.peek(0) != Kind::End && !self.sees_next_item() {
            let hint = match (keyword, self.peek(0)) {
                ("contract", Kind::Symbol("->")) => {
                    "the arrow points from the spoiler to the target: `TARGET <- SPOILER`"
                }
                ("contract", Kind::Symbol("<=")) => "the arrow before a spoiler is `<-`",
                ("fn" | "include" | "library", Kind::Symbol("{")) => "only a clause has a block",
                (_, Kind::Symbol("<" | ".")) => {
                    "put a name in double quotes if it has operators, templates or globs"
                }
                _ => clauses::form(keyword),
            };
            return self.expected("`;`", hint);
        }
        let end = self.token(self.next - 1).span.end;
        Place { source: self.source.clone(), span: end..end }
            .error("expected `;`", "every item ends with `;`")
    }

    /// Keywords are not reserved, so one starts an item only at the start of a line.
    fn sees_next_item(&self) -> bool {
        let between = &self.source.text[self.token(self.next - 1).span.end..self.here().span.start];
        matches!(self.peek(0), Kind::Word(word) if KEYWORDS.contains(&word.as_str()))
            && matches!(self.peek(1), Kind::Word(_) | Kind::Quoted(_))
            && between.contains('\n')
            && self.starts_like_an_item()
    }

    /// `lock` and `sync` are common names of functions too.
    fn starts_like_an_item(&self) -> bool {
        match self.peek(0) {
            Kind::Word(word) if word == "lock" || word == "sync" => self.sees(2, ":"),
            // `const X = f()` is two calls, of which the first is of a function named `const`.
            Kind::Word(word) if word == "const" => {
                self.sees(2, "=") && matches!(self.peek(3), Kind::Int(_) | Kind::Symbol("-" | "("))
            }
            // Stored files may have these as functions' names anywhere inside a clause.
            Kind::Word(word) if ["class", "suppress", "task"].contains(&word.as_str()) => false,
            _ => true,
        }
    }

    fn name(&mut self, what: &str, hint: &str) -> Parsed<Named> {
        match self.peek(0) {
            Kind::Word(text) | Kind::Quoted(text) if !text.is_empty() && text != "_" => {
                let named = Named { text: text.clone(), place: self.here() };
                self.next += 1;
                Ok(named)
            }
            _ => Err(self.expected(what, hint)),
        }
    }

    /// A name that may go on through dots, as that of a Java method does.
    fn function_name(&mut self, what: &str, hint: &str) -> Parsed<Named> {
        let first = self.next;
        let mut named = self.name(what, hint)?;
        let touches =
            |own: &Self, index: usize| own.token(index - 1).span.end == own.token(index).span.start;
        while matches!(self.token(first).kind, Kind::Word(_))
            && self.sees(0, ".")
            && touches(self, self.next)
            && touches(self, self.next + 1)
            && let Kind::Word(word) = self.peek(1)
        {
            named.text = format!("{}.{word}", named.text);
            self.next += 2;
            named.place = self.since(first);
        }
        Ok(named)
    }

    fn item(&mut self) -> Parsed<Item> {
        let first = self.next;
        let keyword = match self.peek(0) {
            Kind::Word(word) => word.clone(),
            _ => String::new(),
        };
        if !KEYWORDS.contains(&keyword.as_str()) {
            let hint = text::suggestion(&keyword, KEYWORDS)
                .unwrap_or_else(|| format!("an item starts with one of: {}", KEYWORDS.join(", ")));
            return Err(self.expected("an item", &hint));
        }
        self.next += 1;
        Ok(match keyword.as_str() {
            "const" => self.constant_line().map(|_| Item::Preamble)?,
            "include" => {
                self.name("a pack or a path", "write `include \"sqlite3\";`")?;
                Item::Preamble
            }
            "library" => {
                Item::Library(self.name("a file name", "write `library \"libmap.so*\";`")?)
            }
            "fn" => Item::Function(
                self.function_name("a function", "write `fn NAME(ptr, i32) -> bool;`")?,
                self.signature()?,
            ),
            "suppress" => Item::Suppress(self.suppression(first)?),
            keyword => Item::Clause(Box::new(self.clause(keyword, first)?)),
        })
    }

    /// What follows `(`, up to and including `)`.
    fn list<T>(&mut self, element: fn(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut elements = Vec::new();
        while !self.eat(")") {
            if elements.len() == MAX_ARGUMENTS {
                let message = format!("a call is limited to {MAX_ARGUMENTS} arguments");
                return Err(self.here().error(message, "arguments can be left off the end"));
            }
            elements.push(element(self)?);
            if !self.eat(",") && !self.sees(0, ")") {
                return Err(self.expected("`,` or `)`", "arguments are separated by commas"));
            }
        }
        Ok(elements)
    }

    fn side(&mut self) -> Parsed<Side> {
        let first = self.next;
        let mut calls = Vec::new();
        let shape = self.choice(&mut calls, 0)?;
        Ok(Side { calls, shape, place: self.since(first) })
    }

    fn choice(&mut self, calls: &mut Vec<Call>, depth: usize) -> Parsed<Shape> {
        let mut options = vec![self.sequence(calls, depth)?];
        while self.eat("|") {
            options.push(self.sequence(calls, depth)?);
        }
        Ok(Shape::Choice(options))
    }

    fn sequence(&mut self, calls: &mut Vec<Call>, depth: usize) -> Parsed<Shape> {
        let mut steps = vec![self.repeat(calls, depth)?];
        while matches!(
            self.peek(0),
            Kind::Word(_) | Kind::Quoted(_) | Kind::Int(_) | Kind::Symbol("(" | "-")
        ) && !self.sees_next_item()
        {
            steps.push(self.repeat(calls, depth)?);
        }
        Ok(Shape::Sequence(steps))
    }

    fn repeat(&mut self, calls: &mut Vec<Call>, depth: usize) -> Parsed<Shape> {
        let start = self.here();
        let inner = if self.eat("(") {
            if depth == MAX_NESTING {
                let message = format!("groups are limited to a nesting depth of {MAX_NESTING}");
                return Err(start.error(message, "remove parentheses, or split the clause"));
            }
            let inner = self.choice(calls, depth + 1)?;
            let hint = match self.peek(0) {
                Kind::Symbol(",") => {
                    "a call's parenthesis touches its name: `f(X, Y)`, not `f (X, Y)`".to_owned()
                }
                _ => format!("the group was opened on line {}", start.line()),
            };
            self.expect(")", &hint)?;
            inner
        } else if calls.len() == MAX_CALLS_PER_SIDE {
            let message = format!("a target or spoiler is limited to {MAX_CALLS_PER_SIDE} calls");
            return Err(
                start.error(message, "split the clause, or name several functions with a glob")
            );
        } else {
            calls.push(self.call()?);
            Shape::Call(calls.len() - 1)
        };
        let (mut optional, mut many) = (false, false);
        while let Kind::Symbol(operator @ ("?" | "*" | "+")) = *self.peek(0) {
            optional |= operator != "+";
            many |= operator != "?";
            self.next += 1;
        }
        Ok(Shape::Repeat { inner: Box::new(inner), optional, many })
    }

    fn call(&mut self) -> Parsed<Call> {
        self.refuse_field_in_call()?;
        let has_result = self.sees(1, "=") || self.sees(0, "-");
        let result = has_result.then(|| self.term()).transpose()?;
        if has_result {
            self.expect("=", "a result is matched like `-1 = f(X)`")?;
        }
        let (start, hint) = (self.next, "a call is `f`, `f(X, _)` or `R = f(X)`");
        let mut name = self.function_name("a call", hint)?;
        // In `M.get(K)` and `map.get(K)` the first word is an object, and the error says so.
        if JavaName::parse(&name.text).is_none_or(|java| java.class.len() == 1) {
            self.next = start;
            name = self.name("a call", hint)?;
        }
        let touches = self.here().span.start == name.place.span.end;
        let arguments = (touches && self.eat("(")).then(|| self.list(Self::term)).transpose()?;
        Ok(Call { name, arguments, result })
    }

    fn term(&mut self) -> Parsed<Term> {
        let first = self.next;
        let negative = self.eat("-");
        let number = self.number_ahead().map(|number| if negative { -number } else { number });
        if let Some(number) = number.filter(|&number| number >= i64::MIN.into()) {
            self.next += 1;
            let kind = TermKind::Literal(Value::Int(number as u64));
            return Ok(Term { kind, place: self.since(first) });
        }
        let kind = match self.peek(0) {
            _ if negative => {
                return Err(self.expected("a number", "a negative literal is at least -2^63"));
            }
            Kind::Quoted(text) => TermKind::Literal(Value::text(text)),
            Kind::Word(word) => match word.as_str() {
                "_" => TermKind::Any,
                "NULL" => {
                    return Err(self
                        .here()
                        .error("`NULL` would be a variable", "the null pointer is `null`"));
                }
                _ if word.starts_with(char::is_uppercase) && !word.contains([':', '-']) => {
                    TermKind::Variable(word.clone())
                }
                _ => {
                    return Err(self.expected(
                        "a term",
                        "variables are capitalised; for a group, put a space before `(`",
                    ));
                }
            },
            _ => {
                return Err(self.expected(
                    "a term",
                    "a term is a capitalised variable, `_`, a number, a string or `null`",
                ));
            }
        };
        self.next += 1;
        Ok(Term { kind, place: self.since(first) })
    }
}
