//! Follows includes, and gathers the names and `fn` lines of all files into one table.

use std::{collections::HashMap, sync::Arc};

use super::{
    ContractError, Contracts, Function, FunctionId, MAX_CLAUSES, MAX_INCLUDE_DEPTH, NamePattern,
    Parts, Place, Signature, Sources, clause,
    constants::Constants,
    exceptions, parser, precedence, rules,
    syntax::{Body, Item, Named},
};

pub(super) fn compile(names: &[String], sources: &dyn Sources) -> Result<Contracts, ContractError> {
    let mut reader = Reader {
        sources,
        files: Vec::new(),
        paths: Vec::new(),
        texts: Vec::new(),
        exported: HashMap::new(),
        open: Vec::new(),
    };
    for name in names {
        reader.read(name, None)?;
    }
    let overrides = precedence::settle(&mut reader.files);
    // All `fn` lines first, so that their order among the clauses does not matter.
    let mut table = FunctionTable::default();
    let named: Vec<_> =
        reader.files.iter().map(|items| table.add_file(items)).collect::<Result<_, _>>()?;
    let suppressions = reader.files.iter().flatten().filter_map(|item| match item {
        Item::Suppress(suppression) => Some(suppression.clone()),
        _ => None,
    });
    let classes = reader.files.iter().flatten().filter_map(|item| match item {
        Item::Class(block) => Some(block.clone()),
        _ => None,
    });
    let mut contracts = Contracts {
        classes: classes.collect(),
        automatic_packs: Vec::new(),
        functions: table.functions,
        clauses: Vec::new(),
        files: reader.paths,
        suppressions: suppressions.collect(),
        misreadings: Default::default(),
    };
    let named_locks: Vec<_> = reader.files.iter().flatten().filter_map(named_lock).collect();
    for (items, named_in_file) in reader.files.iter().zip(named) {
        for item in items {
            let Item::Clause(syntax) = item else { continue };
            let name = &syntax.name;
            if let Some(earlier) = contracts.clauses.iter().find(|clause| clause.name == name.text)
                && !matches!(syntax.body, Body::Drop { .. } | Body::Task { .. })
            {
                let hint = format!("the first is at {}; rename one", earlier.place);
                return Err(name
                    .place
                    .error(format!("two clauses are named `{}`", name.text), hint));
            }
            if contracts.clauses.len() == MAX_CLAUSES {
                let message = format!("a set of contracts is limited to {MAX_CLAUSES} clauses");
                return Err(name.place.error(message, "watch fewer at a time"));
            }
            let scope = clause::Scope {
                functions: &contracts.functions,
                ids: &table.ids,
                named_in_file: &named_in_file,
                named_locks: &named_locks,
            };
            let mut clause = clause::check(syntax, &scope)?;
            exceptions::apply(&syntax.block.except, &mut clause, &mut contracts.functions)?;
            contracts.clauses.push(clause);
        }
    }
    let items = reader.files.iter().flatten();
    contracts.misreadings = super::Misreadings::find(&reader.texts, items, &contracts);
    contracts.misreadings.of_text.extend(overrides);
    exceptions::retire_unused(&mut contracts);
    if contracts.clauses.is_empty() && contracts.classes.is_empty() {
        let cure = match contracts.suppressions.is_empty() {
            true => "add one like `contract NAME: a b <- c;`",
            false => "give it together with the file or pack whose clauses it suppresses",
        };
        let message = format!("{} has no clause to check; {cure}", names.join(", "));
        // An `#include` may be the cause.
        let cause = contracts.misreadings.all(&[]).into_iter().next();
        return Err(ContractError {
            message,
            place: cause.as_ref().map(|cause| cause.place.clone()),
            hint: cause.map_or_else(String::new, |own| format!("{}; {}", own.message, own.hint)),
        });
    }
    Ok(contracts)
}

fn named_lock(item: &Item) -> Option<&str> {
    let Item::Clause(clause) = item else { return None };
    let Body::Lock { alias, .. } = &clause.body else { return None };
    rules::shares_no_variable(&clause.body.calls())
        .then(|| alias.as_ref().unwrap_or(&clause.name).text.as_str())
}

struct Reader<'a> {
    sources: &'a dyn Sources,
    files: Vec<Vec<Item>>,
    paths: Vec<String>,
    texts: Vec<Arc<super::Source>>,
    /// For each file that has been read, the constants that it gives to those that include it.
    exported: HashMap<String, Constants>,
    /// The chain of includes being read.
    open: Vec<String>,
}

impl Reader<'_> {
    /// Returns the constants that the file gives to the one that includes it.
    fn read(&mut self, name: &str, include: Option<&Place>) -> Result<&Constants, ContractError> {
        let error = |message: String, hint: &str| ContractError {
            message,
            place: include.cloned(),
            hint: hint.to_owned(),
        };
        let source =
            self.sources.open(name, include.map(|place| &*place.source)).map_err(|message| {
                error(message, "give a shipped pack's name, or a path relative to this file")
            })?;
        if self.open.contains(&source.identity) {
            return Err(error(
                format!("{} includes itself: a cycle", source.path),
                "remove one include of the cycle",
            ));
        }
        if self.open.len() > MAX_INCLUDE_DEPTH {
            return Err(error(
                format!("includes are limited to a depth of {MAX_INCLUDE_DEPTH}"),
                "include the files from one place",
            ));
        }
        if self.exported.contains_key(&source.identity) {
            return Ok(&self.exported[&source.identity]);
        }
        self.open.push(source.identity.clone());
        self.paths.extend((!source.is_pack).then(|| source.path.clone()));
        let source = Arc::new(source);
        self.texts.push(source.clone());
        let preamble = parser::preamble(&source)?;
        let mut constants = Constants::default();
        for included in &preamble.includes {
            constants.include(self.read(&included.text, Some(&included.place))?)?;
        }
        constants.define(&preamble.constants)?;
        self.open.pop();
        self.files.push(parser::parse(&source, &constants)?);
        // A pack may gain a constant that a user's file already has as a variable.
        let exported = if source.is_pack { Constants::default() } else { constants };
        Ok(self.exported.entry(source.identity.clone()).or_insert(exported))
    }
}

#[derive(Default)]
struct FunctionTable {
    functions: Vec<Function>,
    ids: HashMap<String, FunctionId>,
    declared_at: HashMap<FunctionId, Place>,
}

impl FunctionTable {
    /// Returns the functions that the file names, in ascending order.
    fn add_file(&mut self, items: &[Item]) -> Result<Vec<FunctionId>, ContractError> {
        let libraries: Vec<String> = items
            .iter()
            .filter_map(
                |item| if let Item::Library(glob) = item { Some(glob.text.clone()) } else { None },
            )
            .collect();
        let mut named = Vec::new();
        for item in items {
            match item {
                Item::Function(name, signature) => {
                    let id = self.add(name, &libraries);
                    self.declare(id, name, signature)?;
                    named.push(id);
                }
                Item::Clause(clause) => {
                    named.extend(
                        clause.body.calls().iter().map(|call| self.add(&call.name, &libraries)),
                    );
                    // A scope is not one of the library's functions, so no implied spoiler has it.
                    for scope in &clause.block.within {
                        self.add(scope, &[]);
                    }
                }
                Item::Preamble | Item::Class(_) | Item::Library(_) | Item::Suppress(_) => {}
            }
        }
        named.sort_unstable();
        named.dedup();
        Ok(named)
    }

    fn add(&mut self, name: &Named, libraries: &[String]) -> FunctionId {
        let id = *self.ids.entry(name.text.clone()).or_insert(self.functions.len());
        if id == self.functions.len() {
            let place = name.place.clone();
            self.functions.push(Function {
                name: NamePattern::new(&name.text),
                signature: None,
                parts: Parts::default(),
                libraries: Vec::new(),
                place,
            });
        }
        let known = &mut self.functions[id].libraries;
        for library in libraries {
            if !known.contains(library) {
                known.push(library.clone());
            }
        }
        id
    }

    fn declare(
        &mut self,
        id: FunctionId,
        name: &Named,
        (signature, parts): &(Signature, Parts),
    ) -> Result<(), ContractError> {
        let first = self.declared_at.entry(id).or_insert_with(|| name.place.clone());
        let function = &mut self.functions[id];
        if function.signature.is_none() {
            (function.signature, function.parts) = (Some(signature.clone()), parts.clone());
        } else if function.signature.as_ref() != Some(signature) || function.parts != *parts {
            let message = format!("`{}` is declared twice, with different types", name.text);
            return Err(name.place.error(message, format!("the first `fn` line is at {first}")));
        }
        Ok(())
    }
}
