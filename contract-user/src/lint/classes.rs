//! What the contracts' names mean in some Java classes.

use std::collections::BTreeSet;

use contractmon_check::{Classes, Meanings, NamedMethod};
use contractmon_core::{
    contract::{Clause, Contracts},
    text,
    trace::Location,
};
use serde::Serialize;

use super::{Report, Warning, program::Unmentioned};

/// A method that a name resolves to.
#[derive(Debug, Serialize)]
pub(super) struct Method {
    name: String,
    named_by: Vec<String>,
    /// The archive or folder that has its code. The JDK's methods have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    location: Option<Location>,
    /// How many places call it.
    calls: usize,
}

impl Method {
    fn new(contracts: &Contracts, method: &NamedMethod) -> Self {
        let names =
            method.named_by.iter().map(|&id| contracts.functions[id].name.as_str().to_owned());
        let (file, location) = method.definition.clone().unzip();
        let named_by = Vec::from_iter(BTreeSet::from_iter(names));
        Self { name: method.name.clone(), named_by, file, location, calls: method.calls }
    }

    pub(super) fn text(&self) -> String {
        let Self { name, named_by, file, location, calls } = self;
        let place = match (file, location) {
            (Some(file), Some(location)) if location.line.is_some() => {
                format!(" ({file}, {location})")
            }
            (Some(file), _) => format!(" ({file})"),
            _ => String::new(),
        };
        let places = if *calls == 1 { "place" } else { "places" };
        format!("{}: {name}{place}\n  called in {calls} {places}\n", named_by.join(", "))
    }
}

impl Report {
    /// Adds what each name resolves to in a Java program, and warns of names and clauses that do not
    /// fit it.
    pub fn add_classes(&mut self, contracts: &Contracts, classes: &Classes) {
        self.note_left_out(
            contracts,
            |clause| !clause.is_java() && clause.rule.can_be_violated(),
            "native code",
        );
        let Meanings { methods, present, unmentioned, known, errors, notes } =
            classes.meanings(contracts);
        let own = contracts.clauses.iter().filter(|clause| {
            clause.is_java()
                && clause.pack().is_none()
                && contracts.switched_off_by(clause).is_none()
        });
        let named: BTreeSet<_> =
            own.clone().flat_map(Clause::calls).map(|call| call.function).collect();
        let missing = named.difference(&present).map(|&id| {
            let function = &contracts.functions[id];
            let name = function.name.as_str();
            let hint = text::suggestion(name, known.iter().cloned()).unwrap_or_else(|| {
                "give its package too, and add its library with --classpath".to_owned()
            });
            function
                .place
                .error(format!("{} neither has nor calls a method `{name}`", classes.path()), hint)
        });
        self.warnings.extend(
            missing.chain(errors).map(|error| Warning::of_error("unresolved", contracts, error)),
        );
        let unusable = own.filter(|clause| !clause.applies(|id| present.contains(&id)));
        let message = "this cannot match, since the program lacks a method that it needs";
        self.warnings.extend(
            unusable.map(|clause| Warning::new("cannot-match", clause, message.to_owned(), "")),
        );

        self.methods = methods.iter().map(|method| Method::new(contracts, method)).collect();
        let families = unmentioned
            .into_iter()
            .map(|(class, functions)| Unmentioned { family: format!("{class}.*"), functions });
        self.unmentioned = families.collect();
        self.notes.extend(notes);
    }

    /// Says which of the user's clauses are about another kind of program, and so are not looked up.
    pub(super) fn note_left_out(
        &mut self,
        contracts: &Contracts,
        is_foreign: impl Fn(&Clause) -> bool,
        kind: &str,
    ) {
        let foreign =
            contracts.clauses.iter().filter(|clause| clause.pack().is_none() && is_foreign(clause));
        let names: Vec<_> = foreign.map(|clause| clause.name.as_str()).collect();
        if !names.is_empty() {
            self.notes.push(format!("left out, as they are about {kind}: {}", names.join(", ")));
        }
    }
}
