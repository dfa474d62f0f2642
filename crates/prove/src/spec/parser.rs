//! Parses the items of a `class` block.

use contractmon_core::contract::Place;

use super::{
    ClassSpec, Clauses, Definition, LoopSpec, MethodSpec, MonitorClause, Name, Parameter, Share,
    lexer::{Kind, Parsed, Tokens},
};

const ITEMS: &str = "a class block has protects, invariant, read, shared, trust, constructor, \
                     method, pure, predicate and frame";
const OF_METHOD: &[&str] = &["requires", "ensures", "signals", "writes", "loop", "share"];
const OF_PURE_METHOD: &[&str] = &["requires", "ensures", "reads"];
const OF_DEFINITION: &[&str] = &["requires", "reads", "returns"];
const OF_LOOP: &[&str] = &["invariant", "writes"];

/// Adds the items of `body` to `spec`.
pub(crate) fn parse(body: &Place, spec: &mut ClassSpec) -> Parsed<()> {
    let mut tokens = Tokens::new(body)?;
    while tokens.kind() != Kind::End {
        tokens.item(spec)?;
    }
    Ok(())
}

impl Tokens<'_> {
    fn item(&mut self, spec: &mut ClassSpec) -> Parsed<()> {
        let (word, place) = (self.text(), self.here());
        match word {
            "protects" | "invariant" | "read" => spec.monitor.extend(self.monitor_clauses()?),
            "shared" => {
                self.advance();
                spec.shared_fields.extend(self.list(Self::name)?);
                self.expect(";")?;
            }
            "trust" => {
                self.advance();
                spec.trusted.extend(self.list(Self::quoted)?);
                self.expect(";")?;
            }
            "constructor" => {
                self.advance();
                spec.methods.push(self.method(Name { text: "<init>".into(), place }, false)?);
            }
            "method" | "pure" => {
                self.advance();
                let name = self.name()?;
                spec.methods.push(self.method(name, word == "pure")?);
            }
            "predicate" | "frame" => {
                self.advance();
                spec.definitions.push(self.definition(word == "frame")?);
            }
            _ => return Err(self.expected("an item of a class block", ITEMS)),
        }
        Ok(())
    }

    fn quoted(&mut self) -> Parsed<String> {
        if self.kind() != Kind::Quoted {
            return Err(self.expected("a name in quotes", "as in trust \"org.slf4j.*\";"));
        }
        let text = self.text().trim_matches('"').to_owned();
        self.advance();
        Ok(text)
    }

    fn monitor_clauses(&mut self) -> Parsed<Vec<MonitorClause>> {
        let for_readers = self.take("read");
        let is_invariant = self.take("invariant");
        let expressions = if is_invariant {
            vec![self.expression()?]
        } else {
            self.expect("protects")?;
            self.list(Self::expression)?
        };
        let lock = if self.take("by") { Some(self.dotted_name()?) } else { None };
        self.expect(";")?;
        let clause = |expression| MonitorClause {
            is_invariant,
            for_readers,
            expression,
            lock: lock.clone(),
        };
        Ok(expressions.into_iter().map(clause).collect())
    }

    fn parameter(&mut self) -> Parsed<Parameter> {
        let mut first = self.dotted_name()?.text;
        while self.take("[") {
            self.expect("]")?;
            first += "[]";
        }
        Ok(match self.kind() {
            Kind::Word => Parameter { type_name: Some(first), name: self.name()?.text },
            _ => Parameter { type_name: None, name: first },
        })
    }

    fn method(&mut self, name: Name, is_pure: bool) -> Parsed<MethodSpec> {
        let parameters =
            if self.take("(") { Some(self.list_until(")", Self::parameter)?) } else { None };
        let allowed = if is_pure { OF_PURE_METHOD } else { OF_METHOD };
        let clauses = if self.take(";") { Clauses::default() } else { self.clauses(allowed)? };
        Ok(MethodSpec { name, parameters, is_pure, clauses })
    }

    fn definition(&mut self, is_frame: bool) -> Parsed<Definition> {
        let name = self.name()?;
        self.expect("(")?;
        let parameters = self.list_until(")", Self::parameter)?;
        let mut clauses = Clauses::default();
        if self.take("=") {
            clauses.returns = Some(self.expression()?);
            self.expect(";")?;
        } else {
            clauses = self.clauses(OF_DEFINITION)?;
        }
        let missing = || name.place.error(format!("`{}` has no `returns`", name.text), "");
        let body = clauses.returns.take().ok_or_else(missing)?;
        Ok(Definition { name, is_frame, parameters, body, clauses })
    }

    fn clauses(&mut self, allowed: &[&str]) -> Parsed<Clauses> {
        self.expect("{")?;
        let mut clauses = Clauses::default();
        while !self.take("}") {
            let (word, place) = (self.text(), self.here());
            if !allowed.contains(&word) {
                return Err(self.expected(&format!("one of {}", allowed.join(", ")), ""));
            }
            self.advance();
            match word {
                "requires" => clauses.requires.push(self.expression()?),
                "ensures" => clauses.ensures.push(self.expression()?),
                "signals" => clauses.signals.push(self.expression()?),
                "invariant" => clauses.invariants.push(self.expression()?),
                "returns" if clauses.returns.is_some() => {
                    return Err(place.error("there can be only one `returns`", ""));
                }
                "returns" => clauses.returns = Some(self.expression()?),
                "reads" => {
                    clauses.reads.get_or_insert_default().extend(self.list(Self::expression)?)
                }
                "writes" => {
                    clauses.writes.get_or_insert_default().extend(self.list(Self::expression)?);
                }
                "share" => clauses.shares.push(self.share()?),
                _ => {
                    let number = self.loop_number(clauses.loops.len() + 1)?;
                    clauses.loops.push(LoopSpec { number, place, clauses: self.clauses(OF_LOOP)? });
                    continue;
                }
            }
            self.expect(";")?;
        }
        Ok(clauses)
    }

    fn loop_number(&mut self, default: usize) -> Parsed<usize> {
        if self.kind() != Kind::Number {
            return Ok(default);
        }
        let number = self.text().parse().map_err(|_| self.expected("a loop's number", ""))?;
        self.advance();
        Ok(number)
    }

    fn share(&mut self) -> Parsed<Share> {
        if self.take("new") {
            return Ok(Share::New(self.dotted_name()?));
        }
        let object = self.expression()?;
        self.expect("before")?;
        self.take("new");
        Ok(Share::Before(object, self.name()?))
    }
}
