//! The clauses, from their keyword to their semicolon.

use super::{Block, Body, Call, Clause, Kind, MAX_CALLS_PER_SIDE, Named, Parsed, Parser};

/// How a clause that starts with `keyword` is written.
pub(super) fn form(keyword: &str) -> &'static str {
    match keyword {
        "const" => super::preamble::CONST_FORM,
        "drop" => "write `drop map_free(M);`",
        "task" => "write `task Fiber::resume(F);`",
        "sync" => "write `sync NAME: push(Q, Item) -> Item = pop(Q);`",
        "lock" => "write `lock NAME: take(L) .. give(L);`, with `shared` first for a read lock",
        "serial" => "write `serial NAME: writes add(L) | del(L) reads len(L);`",
        "guarded" => "write `guarded NAME: evict(C) by C.lock;`",
        "invariant" => "write `invariant NAME: put(C) by C.lock holds 0 <= C.count;`",
        "fn" => "write `fn NAME(ptr, i32) -> bool;`",
        "include" | "library" => "give one name in double quotes; repeat the line for another",
        "suppress" => super::block::SUPPRESS_FORM,
        _ => "a clause is `contract NAME: TARGET <- SPOILER;`, and every item ends with `;`",
    }
}

impl Parser<'_> {
    /// What follows `keyword`, which is the token at `first`.
    pub(super) fn clause(&mut self, keyword: &str, first: usize) -> Parsed<Clause> {
        let hint = form(keyword);
        let of_one_object =
            |calls| if keyword == "drop" { Body::Drop { calls } } else { Body::Task { calls } };
        if matches!(keyword, "drop" | "task") && !self.sees(1, ":") {
            let calls = self.alternatives()?;
            let Named { text, place } = &calls[0].name;
            let name = Named { text: format!("{keyword} {text}"), place: place.clone() };
            return Ok(Clause {
                name,
                place: self.since(first),
                body: of_one_object(calls),
                block: Block::default(),
            });
        }
        let name = self.name("a name for the clause", hint)?;
        self.expect(":", hint)?;
        let body = match keyword {
            "drop" | "task" => of_one_object(self.alternatives()?),
            "sync" => {
                let senders = self.alternatives()?;
                self.expect("->", hint)?;
                Body::Sync { senders, receivers: self.alternatives()? }
            }
            "lock" => self.lock(hint)?,
            "serial" => {
                self.expect_word("writes", hint)?;
                let writes = self.alternatives()?;
                let reads = if self.eat_word("reads") { self.alternatives()? } else { Vec::new() };
                Body::Serial { writes, reads }
            }
            "guarded" => {
                let calls = self.alternatives()?;
                self.expect_word("by", hint)?;
                let shared = self.eat_shared();
                Body::Guarded { calls, shared, lock: self.address()? }
            }
            "invariant" => {
                let calls = self.alternatives()?;
                self.expect_word("by", hint)?;
                let lock = self.address()?;
                self.expect_word("holds", hint)?;
                Body::Invariant { calls, lock, formula: self.formula()? }
            }
            _ => {
                let target = self.side()?;
                Body::Contract { target, spoiler: self.eat("<-").then(|| self.side()).transpose()? }
            }
        };
        Ok(Clause { name, place: self.since(first), body, block: Block::default() })
    }

    fn lock(&mut self, hint: &str) -> Parsed<Body> {
        let shared = self.eat_shared();
        if self.sees(0, "@") {
            let first = self.next;
            let acquires = self.annotations()?;
            self.next = first;
            return Ok(Body::Lock { shared, acquires, releases: self.annotations()?, alias: None });
        }
        let acquires = self.alternatives()?;
        self.expect("..", hint)?;
        let releases = self.alternatives()?;
        let alias = self.eat_word("as").then(|| self.name("a name for the lock", hint));
        Ok(Body::Lock { shared, acquires, releases, alias: alias.transpose()? })
    }

    /// `@Atomic | @demo.Locked`. A method that has one holds the lock while it runs.
    fn annotations(&mut self) -> Parsed<Vec<Call>> {
        let (hint, mut calls) = ("write `lock atomic: @Atomic;`", Vec::new());
        while calls.is_empty() || self.eat("|") {
            self.expect("@", hint)?;
            let Named { text, place } = self.function_name("an annotation", hint)?;
            let name = Named { text: format!("@{text}"), place };
            calls.push(Call { name, arguments: Some(Vec::new()), result: None });
        }
        Ok(calls)
    }

    fn alternatives(&mut self) -> Parsed<Vec<Call>> {
        let mut calls = vec![self.call()?];
        while self.eat("|") {
            if calls.len() == MAX_CALLS_PER_SIDE {
                let message = format!("a list is limited to {MAX_CALLS_PER_SIDE} calls");
                return Err(self.here().error(message, "name several functions with a glob"));
            }
            calls.push(self.call()?);
        }
        Ok(calls)
    }

    /// A function or a global may be called `shared` too.
    fn eat_shared(&mut self) -> bool {
        matches!(
            self.peek(1),
            Kind::Word(_) | Kind::Quoted(_) | Kind::Int(_) | Kind::Symbol("-" | "*")
        ) && self.eat_word("shared")
    }

    pub(super) fn eat_word(&mut self, word: &str) -> bool {
        let found = matches!(self.peek(0), Kind::Word(found) if found == word);
        self.next += usize::from(found);
        found
    }

    pub(super) fn expect_word(&mut self, word: &str, hint: &str) -> Parsed<()> {
        if self.eat_word(word) { Ok(()) } else { Err(self.expected(&format!("`{word}`"), hint)) }
    }
}
