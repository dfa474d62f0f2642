//! The types in an `fn` line.

use contract_common::MAX_LOADS;

use super::{Parsed, Parser};
use crate::contract::{FieldPath, Leaf, Part, Parts, Signature, Type, lexer::Kind};

impl Parser<'_> {
    pub(super) fn signature(&mut self) -> Parsed<(Signature, Parts)> {
        self.expect("(", "write `fn NAME(ptr, i32) -> bool;`")?;
        let (parameters, parts) = self.list(Self::value)?.into_iter().unzip();
        let (result, part) = if self.eat("->") { self.value()? } else { Default::default() };
        Ok((Signature { parameters, result }, Parts { parameters: parts, result: part }))
    }

    /// A type, or a field by name.
    fn value(&mut self) -> Parsed<(Type, Option<Part>)> {
        let first = self.next;
        match self.peek(0) {
            _ if self.sees_member(0) => {}
            Kind::Word(word) if self.sees_member(1) => {
                let is_placeholder = word == "_" || word == "ptr";
                self.next += 1;
                if !is_placeholder {
                    let path = self.field_path(first)?;
                    let hint = format!("arguments go by position, not by name: write `{path}`");
                    return Err(path.place.error("a field starts with `_`", hint));
                }
            }
            _ => return self.value_type(),
        }
        let path = self.field_path(first)?;
        if self.sees(0, "+") || self.sees(0, "-") {
            let hint = "the debug information gives the field's offset";
            return Err(self.here().error("a field by name takes no offset", hint));
        }
        Ok((Type::default(), Some(Part::Field(path))))
    }

    /// Whether `.name` or `->name` comes next. Rust numbers the fields of a tuple.
    fn sees_member(&self, ahead: usize) -> bool {
        self.sees(ahead, ".")
            || self.sees(ahead, "->")
                && matches!(self.peek(ahead + 1), Kind::Word(_) | Kind::Int(_))
    }

    fn field_path(&mut self, first: usize) -> Parsed<FieldPath> {
        let mut names = Vec::new();
        while self.sees_member(0) {
            self.next += 1;
            names.push(match self.peek(0) {
                Kind::Word(word) if !word.contains('-') => word.clone(),
                Kind::Int(index) => index.to_string(),
                _ => return Err(self.expected("a field", "write `_.name` or `_.conn.id`")),
            });
            self.next += 1;
        }
        Ok(FieldPath { names, place: self.since(first) })
    }

    fn value_type(&mut self) -> Parsed<(Type, Option<Part>)> {
        let first = self.next;
        let mut has_offset = Vec::new();
        while self.eat("*") {
            has_offset.push(self.eat("("));
        }
        // `*((str + 4) + 8)` is another way to write `*(str + 8) + 4`.
        let is_grouped = self.eat("(");
        let spelling = self.source.text[self.here().span].to_owned();
        let leaf = self.leaf()?;
        if self.sees(0, ".") {
            let hint =
                "write `_.name` alone: pointers are followed, and the type is the field's own";
            return Err(self.since(first).error("a field by name takes no type", hint));
        }
        if has_offset.len() + usize::from(leaf == Leaf::StdString) > MAX_LOADS {
            let message = format!("a type is limited to {MAX_LOADS} pointers");
            return Err(self.since(first).error(message, "`std::string` counts as one"));
        }
        let mut inside = 0;
        if is_grouped {
            inside = self.offset()?;
            self.expect(")", "a string inside a structure is `str + 8`")?;
        }
        let mut loads = vec![0; has_offset.len()];
        for (offset, _) in loads.iter_mut().zip(has_offset).rev().filter(|(_, has)| *has) {
            *offset = self.offset()?;
            let hint = "a value behind a pointer is `*(u32 + 8)`, and a string inside what that \
                        points to is `*(str + 8) + 4`";
            self.expect(")", hint)?;
        }
        inside += self.offset()?;
        if inside != 0 && !matches!(&*spelling, "str" | "std::string" | "ptr") {
            let message = "only `str`, `std::string` and `ptr` take an offset in this way";
            let sign = if inside < 0 { '-' } else { '+' };
            let hint = format!(
                "a value that is stored there is `*({spelling} {sign} {})`",
                inside.unsigned_abs()
            );
            return Err(self.since(first).error(message, hint));
        }
        Ok((Type { loads, leaf }, (inside != 0).then_some(Part::Offset(inside))))
    }

    /// A call cannot name a field, as in `add(R.name)` or `R.id = get()`; its `fn` line does.
    pub(super) fn refuse_field_in_call(&mut self) -> Parsed<()> {
        let start = self.next;
        let refusal = self.field_in_call();
        self.next = start;
        // `1.5` is no field.
        let is_field = |path: &FieldPath| {
            !path.place.text().starts_with(|own: char| own == '-' || own.is_ascii_digit())
        };
        let Some((path, line)) = refusal.filter(|(path, _)| is_field(path)) else { return Ok(()) };
        let hint = format!("name it in the line `{line}`, and write a plain variable here");
        Err(path.place.error("a call cannot name a field", hint))
    }

    /// The field, and the `fn` line that would read it. It moves on, and does not go back.
    fn field_in_call(&mut self) -> Option<(FieldPath, String)> {
        if self.sees(1, ".") {
            self.next += 1;
            let path = self.field_path(self.next - 1).ok().filter(|_| self.eat("="))?;
            let name = self.source.text[self.here().span].to_owned();
            self.next += 1;
            let types = self.types_in_call().unwrap_or_default();
            let line = format!("fn {name}({}) -> {path};", spell(&types));
            return Some((path, line));
        }
        self.next += if self.sees(1, "=") { 2 } else { 3 * usize::from(self.sees(0, "-")) };
        let name = self.source.text[self.here().span].to_owned();
        self.next += 1;
        let types = self.types_in_call()?;
        let line = format!("fn {name}({});", spell(&types));
        Some((types.into_iter().flatten().next()?, line))
    }

    /// For each argument of the call whose `(` comes next, the field that it names.
    fn types_in_call(&mut self) -> Option<Vec<Option<FieldPath>>> {
        let touches = self.here().span.start == self.token(self.next - 1).span.end;
        if !touches || !self.eat("(") {
            return None;
        }
        let argument = |parser: &mut Self| {
            let first = parser.next;
            parser.eat("-");
            parser.next += usize::from(!parser.sees_member(0));
            parser.field_path(first).map(|path| Some(path).filter(|path| !path.names.is_empty()))
        };
        self.list(argument).ok()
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

/// The parameters of an `fn` line that reads these fields.
fn spell(fields: &[Option<FieldPath>]) -> String {
    let each =
        fields.iter().map(|field| field.as_ref().map_or("_".to_owned(), FieldPath::to_string));
    each.collect::<Vec<_>>().join(", ")
}
