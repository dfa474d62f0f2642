//! What the crate exports for Java class files.

use std::{collections::BTreeSet, path::PathBuf};

use contractmon_classfile::{LoadError, Loaded, Loader};
use contractmon_core::{
    contract::{Clause, ContractError, Contracts, FunctionId, Rule, Source},
    trace::Location,
};

use super::{JavaProgram, annotations, link::MadeUp, patterns::is_spelling_of};
use crate::{
    engine::{self, EngineError, Options},
    program::Program,
    progress::Progress,
    report::{Finding, Proposal, Summary},
    verdicts,
};

pub use contractmon_classfile::is_java;

/// Why classes could not be checked.
#[derive(Debug, thiserror::Error)]
pub enum JavaError {
    /// A file is missing or damaged, or unpacks past a limit.
    #[error(transparent)]
    Load(#[from] LoadError),
    /// The input does not fit the options. The reason reads on from its path.
    #[error("{path} {reason}")]
    Refused {
        /// The input.
        path: String,
        /// What it lacks.
        reason: String,
    },
    /// A clause does not fit the classes.
    #[error(transparent)]
    Contract(#[from] ContractError),
}

/// A Java program: its own classes, and those of the libraries that it uses.
pub struct Classes {
    pub(super) path: String,
    pub(super) own: Vec<Loaded>,
    pub(super) libraries: Vec<Loaded>,
}

/// What the contracts' names mean in some classes.
#[derive(Debug, Default)]
pub struct Meanings {
    /// The methods that the names stand for.
    pub methods: Vec<NamedMethod>,
    /// The names that stand for something: a method, or the annotation of a `lock` clause.
    pub present: BTreeSet<FunctionId>,
    /// For each loaded class that has a named method, its public methods that have no name.
    pub unmentioned: Vec<(String, BTreeSet<String>)>,
    /// The name of every method, from which to suggest one for a misspelt name.
    pub known: BTreeSet<String>,
    /// The `guarded` clauses whose locks the classes lack.
    pub errors: Vec<ContractError>,
    /// What is worth knowing of the classes as a whole.
    pub notes: Vec<String>,
}

/// A method that a contract names.
#[derive(Debug)]
pub struct NamedMethod {
    /// Its class, its name and the types of its parameters.
    pub name: String,
    /// The names that stand for it.
    pub named_by: BTreeSet<FunctionId>,
    /// The archive or folder that has its code, and where that starts, unless it is not loaded.
    pub definition: Option<(String, Location)>,
    /// How many places call it.
    pub calls: usize,
}

impl Classes {
    /// Loads class files, jars, wars and folders. The classes of `classpath` are followed into,
    /// but not reported on.
    pub fn load(inputs: &[PathBuf], classpath: &[PathBuf]) -> Result<Self, JavaError> {
        let mut loader = Loader::default();
        let mut load = |paths: &[PathBuf]| -> Result<Vec<Loaded>, LoadError> {
            let mut classes = Vec::new();
            for path in paths {
                classes.append(&mut loader.load(path)?);
            }
            Ok(classes)
        };
        let first = inputs.first().map(|path| path.display().to_string()).unwrap_or_default();
        let path =
            if inputs.len() > 1 { format!("{first} and {} more", inputs.len() - 1) } else { first };
        let own = load(inputs)?;
        if own.is_empty() {
            return Err(JavaError::Refused { path, reason: "has no class files".to_owned() });
        }
        let libraries = load(classpath)?;
        Ok(Self { path, own, libraries })
    }

    /// What reports call the input.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The contracts that the classes carry in `Contract` annotations, as one text for each class.
    pub fn contracts(&self) -> Result<Vec<Source>, ContractError> {
        annotations::sources(&self.own, &self.libraries)
    }

    /// Checks the contracts on every path of the program.
    pub fn check(
        &self,
        contracts: &Contracts,
        options: &Options,
    ) -> Result<(Vec<Finding>, Summary), JavaError> {
        let progress = Progress::start();
        // If none of the user's clauses is about Java, keeping them leads to the error that says so.
        let mut own = contracts
            .clauses
            .iter()
            .filter(|clause| clause.pack().is_none() && clause.rule.can_be_violated());
        let keeps_native = !own.any(Clause::is_java);
        let kept = contracts
            .with_only(|clause| is_for_classes(clause) || keeps_native && clause.pack().is_none());
        let program = JavaProgram::read(self, &kept, options, &progress);
        let mut checked = engine::check(&program, &kept, options, &progress)
            .map_err(|error| self.error(error))?;
        let reason = "it is about native code, and these are Java classes";
        verdicts::add_foreign(&mut checked.summary, contracts, |clause| !clause.is_java(), reason);
        Ok((checked.findings, checked.summary))
    }

    /// Proposes contracts, best first. The `lock` clauses of `contracts` say what else is a lock.
    pub fn infer(&self, contracts: &Contracts) -> Result<Vec<Proposal>, JavaError> {
        let (progress, options) = (Progress::start(), Options::default());
        let locks = contracts
            .with_only(|clause| is_for_classes(clause) && matches!(clause.rule, Rule::Lock { .. }));
        let program = JavaProgram {
            is_inferring: true,
            ..JavaProgram::read(self, &locks, &options, &progress)
        };
        engine::infer(&program, &locks, &progress).map_err(|error| self.error(error))
    }

    /// Finds what each name of the contracts stands for.
    pub fn meanings(&self, contracts: &Contracts) -> Meanings {
        let (progress, options) = (Progress::start(), Options::default());
        let contracts = &contracts.with_only(is_for_classes);
        JavaProgram::read(self, contracts, &options, &progress).meanings(&progress)
    }

    fn error(&self, error: EngineError) -> JavaError {
        match error {
            EngineError::Refused(reason) => JavaError::Refused { path: self.path.clone(), reason },
            EngineError::Contract(error) => error.into(),
        }
    }
}

/// A pack's `lock` and `sync` clauses describe the JDK to a live run, where they may say more than is
/// so. The front end has models of its own. A `lock` clause may name an annotation, with no dot.
fn is_for_classes(clause: &Clause) -> bool {
    match clause.pack() {
        Some(_) => clause.is_java() && clause.rule.can_be_violated(),
        None => clause.is_java() || matches!(clause.rule, Rule::Lock { .. }),
    }
}

impl JavaProgram<'_> {
    fn meanings(&self, progress: &Progress) -> Meanings {
        let (graph, hierarchy) = (self.lift(progress), &self.hierarchy);
        let mut meanings = Meanings {
            notes: self.notes(),
            known: graph.indices().map(|own| graph.name(own)).collect(),
            ..Meanings::default()
        };
        let mut calls = vec![0; graph.functions.len()];
        let bodies = &graph.functions[..self.lifted.bodies.len()];
        bodies.iter().flat_map(|own| own.callees()).for_each(|callee| calls[callee as usize] += 1);

        let (mut by_name, mut classes) = (std::collections::BTreeMap::new(), BTreeSet::new());
        for pattern in self.contracts.calls() {
            for function in graph.names.meant_by(pattern.function) {
                let (method, descriptor) = match self.made_up(function) {
                    Some(MadeUp::Stub(_, selector, methods)) => (
                        methods.first().and_then(|&own| hierarchy.methods.get(own as usize)),
                        selector.1,
                    ),
                    _ => (
                        Some(hierarchy.method(function)),
                        &*hierarchy.method(function).method.descriptor,
                    ),
                };
                let types = contractmon_classfile::Signature::parse(descriptor)
                    .unwrap_or_default()
                    .parameters;
                let name = format!(
                    "{}({})",
                    graph.name(function),
                    types.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
                );
                let definition = method.and_then(|own| {
                    Some((
                        hierarchy.class(own.class).loaded?.container.to_string(),
                        self.location(own.first_site),
                    ))
                });
                let named = by_name.entry(name.clone()).or_insert(NamedMethod {
                    name,
                    named_by: BTreeSet::new(),
                    definition,
                    calls: 0,
                });
                named.named_by.insert(pattern.function);
                named.calls += std::mem::take(&mut calls[function as usize]);
                classes.extend(method.map(|own| own.class));
                meanings.present.insert(pattern.function);
            }
        }
        meanings.methods = by_name.into_values().collect();

        for class in classes {
            let own = (0..).zip(&hierarchy.methods).filter(|(index, own)| {
                own.class == class
                    && own.method.flags.is_public()
                    && self.is_operation(*index)
                    && !graph.function(*index).is_named
            });
            let names: BTreeSet<_> = own.map(|(index, _)| graph.name(index)).collect();
            meanings
                .unmentioned
                .extend((!names.is_empty()).then(|| (hierarchy.spelling(class), names)));
        }
        let annotations: BTreeSet<_> = hierarchy
            .methods
            .iter()
            .flat_map(|own| &own.method.annotations)
            .map(|own| &*own.name)
            .collect();
        for clause in &self.contracts.clauses {
            match &clause.rule {
                Rule::Lock { .. } => meanings.present.extend(
                    clause.calls().iter().map(|call| call.function).filter(|&id| {
                        let name = self.contracts.functions[id]
                            .name
                            .as_str()
                            .trim_start_matches('@')
                            .replace('$', ".");
                        annotations.iter().any(|own| is_spelling_of(&name, own))
                    }),
                ),
                Rule::Guarded { calls, lock, .. }
                    if !matches!(lock.base, contractmon_core::contract::Base::Named(_)) =>
                {
                    let mut uses = calls.iter().flat_map(|call| {
                        graph.names.meant_by(call.function).map(move |callee| (callee, call))
                    });
                    meanings.errors.extend(
                        uses.find_map(|(callee, call)| self.find_lock(lock, callee, call).err()),
                    );
                }
                _ => {}
            }
        }
        meanings
    }
}
