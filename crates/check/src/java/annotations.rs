//! Reads the contracts that classes carry in an annotation named `Contract`, and spells them in the
//! contract language.
//!
//! The annotation lists sequences of the class's own methods, without their receiver. It has no
//! spoilers, so those are taken to be the methods of the class that change it.

use std::iter::Peekable;

use contractmon_classfile::{Class, Invoke, Loaded, Method, Op};
use contractmon_core::contract::{ContractError, Source};
use rustc_hash::FxHashSet;

use super::{
    hierarchy::{ClassId, Hierarchy},
    jdk,
};

/// The variable that stands for the receiver.
const RECEIVER: &str = "This";

/// One contract text for each class that has the annotation.
pub(super) fn sources(own: &[Loaded], libraries: &[Loaded]) -> Result<Vec<Source>, ContractError> {
    if own.iter().chain(libraries).all(|loaded| sequences_of(&loaded.class).is_empty()) {
        return Ok(Vec::new());
    }
    let (hierarchy, mut names, mut sources) =
        (Hierarchy::new(own, libraries), FxHashSet::default(), Vec::new());
    for id in 0..hierarchy.classes.len() as ClassId {
        let sequences = hierarchy.file(id).map(sequences_of).unwrap_or_default();
        if sequences.is_empty() {
            continue;
        }
        let module = Module::new(&hierarchy, id);
        let path = format!("@Contract of {}", module.name);
        let mut text = String::new();
        for (number, sequence) in (1..).zip(sequences) {
            let clause = module.clause(sequence).map_err(|cause| ContractError {
                message: format!("in the {path}, `{sequence}`: {cause}"),
                place: None,
                hint: String::new(),
            })?;
            let simple = module.name.rsplit('.').next().unwrap_or_default();
            let stem =
                if names.insert((simple.to_owned(), number)) { simple } else { &module.name };
            text += &format!(
                "contract {}_{number}: {clause};\n",
                stem.replace(|own: char| !own.is_ascii_alphanumeric(), "_")
            );
        }
        sources.push(Source { identity: path.clone(), path, text, is_pack: false });
    }
    Ok(sources)
}

fn sequences_of(class: &Class) -> Vec<&str> {
    let annotations = class.annotations.iter().filter(|own| own.simple_name() == "Contract");
    let sequences =
        annotations.flat_map(|own| own.strings("clauses")).flat_map(|text| text.split(';'));
    sequences.map(str::trim).filter(|sequence| !sequence.is_empty()).collect()
}

/// A class that has the annotation.
struct Module<'a> {
    name: String,
    /// Its methods, with those that it inherits from loaded classes.
    methods: Vec<&'a Method>,
    /// The classes through which it may call those.
    lineage: Vec<&'a str>,
    /// It also inherits methods that cannot be seen.
    is_partial: bool,
}

impl<'a> Module<'a> {
    fn new(hierarchy: &Hierarchy<'a>, class: ClassId) -> Self {
        let lineage = &hierarchy.class(class).lineage;
        let files: Vec<_> = lineage.iter().filter_map(|&above| hierarchy.file(above)).collect();
        let methods =
            files.iter().flat_map(|file| &file.methods).filter(|own| !own.name.starts_with('<'));
        Self {
            name: hierarchy.spelling(class),
            methods: methods.collect(),
            is_partial: files.len() + 1 < lineage.len(),
            lineage: files.iter().map(|file| &*file.name).collect(),
        }
    }

    /// `target <- spoilers`, or what is wrong with the sequence.
    fn clause(&self, sequence: &str) -> Result<String, String> {
        let (mut target, mut called) = (String::new(), Vec::new());
        let mut tokens = tokens(sequence).peekable();
        while let Some(token) = tokens.next() {
            let is_word = token
                .starts_with(|first: char| first.is_alphabetic() || matches!(first, '_' | '$'));
            if is_word && tokens.peek().map(|next| next.trim()) != Some("=") {
                target += &self.call(token, &arguments(&mut tokens)?)?;
                called.push(token);
            } else {
                target += token;
            }
            target += " ";
        }
        let target = target.split_whitespace().collect::<Vec<_>>().join(" ");
        Ok(format!("{target} <- {}", self.spoilers(&called)?.join(" | ")))
    }

    fn call(&self, method: &str, arguments: &str) -> Result<String, String> {
        let mut overloads = self.methods.iter().filter(|own| &*own.name == method).peekable();
        if overloads.peek().is_none() && !self.is_partial {
            let near = contractmon_core::text::suggestion(
                method,
                self.methods.iter().map(|own| own.name.to_string()),
            );
            return Err(format!(
                "the class has no method `{method}`{}",
                near.map_or_else(String::new, |near| format!("; {near}"))
            ));
        }
        let is_static = overloads.peek().is_some() && overloads.all(|own| own.flags.is_static());
        let all = [if is_static { "" } else { RECEIVER }, arguments];
        let all: Vec<_> = all.into_iter().filter(|part| !part.is_empty()).collect();
        Ok(format!("{}.{method}({})", self.name, all.join(", ")))
    }

    /// The methods that change the object. A sequence that changes it twice can also be seen half
    /// done, so then those that only read count too.
    fn spoilers(&self, called: &[&str]) -> Result<Vec<String>, String> {
        let changes = |name: &str| {
            let mut overloads = self.methods.iter().filter(|own| &*own.name == name).peekable();
            overloads.peek().is_none() && jdk::changes_container(name)
                || overloads.any(|own| self.changes(own, 0))
        };
        let is_static = called.iter().all(|name| {
            self.methods.iter().any(|own| &*own.name == *name && own.flags.is_static())
        });
        // A method that makes the sequence's calls itself is a client, and is looked into.
        let operations = self.methods.iter().filter(|own| {
            !own.flags.is_private()
                && !own.flags.is_synthetic()
                && own.flags.is_static() == is_static
                && !self.calls_any(own, called)
                && !matches!(&*own.name, "main" | "run" | "call")
        });
        let mut names: Vec<&str> =
            operations.map(|own| &*own.name).chain(called.iter().copied()).collect();
        names.sort_unstable();
        names.dedup();
        if called.iter().filter(|name| changes(name)).count() < 2
            && names.iter().any(|name| changes(name))
        {
            names.retain(|name| changes(name));
        }
        names.into_iter().map(|name| self.call(name, "")).collect()
    }

    fn calls_any(&self, method: &Method, names: &[&str]) -> bool {
        ops(method).any(|op| matches!(op, Op::Invoke(_, callee) if self.lineage.contains(&&*callee.class) && names.contains(&&*callee.name)))
    }

    /// Whether a method may change its object. One whose code cannot be seen is judged by its name.
    fn changes(&self, method: &Method, depth: usize) -> bool {
        const MAX_DEPTH: usize = 3;
        let only_asks = |name: &str| {
            let verbs = [
                "get",
                "is",
                "has",
                "contains",
                "size",
                "length",
                "index",
                "find",
                "peek",
                "equals",
                "compareTo",
                "to",
                "<init>",
            ];
            !jdk::changes_container(name) && verbs.iter().any(|verb| name.starts_with(verb))
        };
        let changes = |op: &Op| match op {
            Op::PutField(_) | Op::PutStatic(_) | Op::ArrayStore(_) => true,
            Op::Invoke(_, callee) if self.lineage.contains(&&*callee.class) => {
                let inner = self
                    .methods
                    .iter()
                    .find(|own| own.name == callee.name && own.descriptor == callee.descriptor);
                inner.map_or(!only_asks(&callee.name), |inner| {
                    depth < MAX_DEPTH && self.changes(inner, depth + 1)
                })
            }
            Op::Invoke(Invoke::Static, callee) => {
                matches!(&*callee.name, "arraycopy" | "fill" | "sort")
            }
            Op::Invoke(_, callee) if callee.class.starts_with("java.lang.") => false,
            Op::Invoke(_, callee) if callee.class.starts_with("java.") => {
                jdk::changes_container(&callee.name)
            }
            Op::Invoke(_, callee) => !only_asks(&callee.name),
            _ => false,
        };
        if method.code.is_some() { ops(method).any(changes) } else { !only_asks(&method.name) }
    }
}

fn ops(method: &Method) -> impl Iterator<Item = &Op> {
    method.code.iter().flat_map(|code| &code.instructions).map(|own| &own.op)
}

/// Words, and single other characters. Space counts only before a `(`, where it starts a group and
/// not a list of arguments, and is then part of that token.
fn tokens(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let start = text.trim_start();
        let is_part = |own: char| own.is_alphanumeric() || matches!(own, '_' | '$');
        let first = start.chars().next()?;
        let length = if is_part(first) {
            start.find(|own| !is_part(own)).unwrap_or(start.len())
        } else {
            first.len_utf8()
        };
        let token =
            if first == '(' { &text[..text.len() - start.len() + 1] } else { &start[..length] };
        text = &start[length..];
        Some(token)
    })
}

/// The text between the parentheses that follow a method's name, if any do.
fn arguments<'t>(tokens: &mut Peekable<impl Iterator<Item = &'t str>>) -> Result<String, String> {
    let mut text = String::new();
    if tokens.next_if_eq(&"(").is_some() {
        loop {
            match tokens.next().ok_or("a `(` is not closed")? {
                ")" => break,
                "," => text += ", ",
                token => text += token,
            }
        }
    }
    Ok(text)
}
