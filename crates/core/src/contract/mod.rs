//! The contract language: text to checked clauses to automata. No I/O.

mod automaton;
mod clause;
mod compile;
mod lexer;
mod memory;
mod name;
mod parser;
mod rules;
mod source;
mod syntax;
mod types;
mod variants;

#[cfg(test)]
mod tests;

pub use automaton::Automaton;
pub use memory::{Base, Comparison, Condition, Field, Invariant, LockAddress, Sum};
pub use name::{NamePattern, demangle, short_name};
pub use source::{ContractError, Place, Source, Sources};
pub use types::{Leaf, Signature, Type};
pub use variants::Variant;

use crate::value::Value;

pub const MAX_FILE_BYTES: usize = 1024 * 1024;
pub const MAX_INCLUDE_DEPTH: usize = 16;
pub const MAX_CLAUSES: usize = 1024;
pub const MAX_NESTING: usize = 32;
pub const MAX_CALLS_PER_SIDE: usize = 256;
/// A state is a call of the pattern together with the variables bound on the way to it.
pub const MAX_STATES: usize = 1024;
pub const MAX_VARIABLES: usize = 16;
pub const MAX_ARGUMENTS: usize = 16;
/// In one invariant.
pub const MAX_FIELDS: usize = 6;

/// Joins the names of a function that the contracts know by several, as in `lseek|lseek64`.
pub const ALIAS_SEPARATOR: &str = "|";

/// An index into [`Contracts::functions`].
pub type FunctionId = usize;
/// One bit for each of a clause's variables.
pub type VariableSet = u16;

#[derive(Debug, Default)]
pub struct Contracts {
    pub functions: Vec<Function>,
    pub clauses: Vec<Clause>,
    /// The paths of the files that were read, packs aside.
    pub files: Vec<String>,
}

/// A name that the contracts use. It may stand for several functions of a program.
#[derive(Debug)]
pub struct Function {
    pub name: NamePattern,
    pub signature: Option<Signature>,
    /// Globs for the files to look in. Empty means all.
    pub libraries: Vec<String>,
    /// Where it is first named.
    pub place: Place,
}

#[derive(Debug)]
pub struct Clause {
    pub name: String,
    pub place: Place,
    /// The object that bare names share is called `this`.
    pub variables: Vec<String>,
    pub rule: Rule,
}

/// A list of calls stands for any one of them. Only `reads` can be empty.
#[derive(Debug)]
pub enum Rule {
    Contract {
        target: Automaton,
        spoiler: Automaton,
    },
    /// Ends the life of the object in variable 0, the only one.
    Drop {
        calls: Vec<CallPattern>,
    },
    /// Calls made inside one of these belong to the task in variable 0, the only one.
    Task {
        calls: Vec<CallPattern>,
    },
    /// A sender's entry happens before the exit of a later receiver with the same `key`.
    Sync {
        senders: Vec<CallPattern>,
        receivers: Vec<CallPattern>,
        key: VariableSet,
    },
    /// Held from the exit of an acquire to the entry of a release.
    Lock {
        acquires: Vec<CallPattern>,
        releases: Vec<CallPattern>,
        shared: bool,
        lock: LockKey,
    },
    /// Calls with the same `key` must be ordered, unless both read.
    Serial {
        writes: Vec<CallPattern>,
        reads: Vec<CallPattern>,
        key: VariableSet,
    },
    /// With `shared`, a read lock will do.
    Guarded {
        calls: Vec<CallPattern>,
        lock: LockAddress,
        shared: bool,
    },
    /// `calls` show the objects that the invariant is about.
    Invariant {
        calls: Vec<CallPattern>,
        invariant: Box<Invariant>,
    },
}

/// Which lock the calls of a `lock` clause take and release.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LockKey {
    /// The lock's address, which `guarded` can name.
    Variable(usize),
    /// Several values together, as in `lock_row(Table, Row)`.
    Variables(VariableSet),
    /// The calls share no variable, so there is one lock: the clause's name, or that after `as`.
    Named(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallPattern {
    pub function: FunctionId,
    pub arguments: Vec<Term>,
    pub result: Term,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Term {
    Any,
    Variable(usize),
    Literal(Value),
}

impl Contracts {
    pub fn compile(names: &[String], sources: &dyn Sources) -> Result<Self, ContractError> {
        compile::compile(names, sources)
    }

    /// Compiles one text that includes nothing.
    pub fn from_text(text: &str) -> Result<Self, ContractError> {
        Self::compile(&["contract".to_owned()], &source::OneText(text))
    }

    /// The names that stand for a program's function, given as [`demangle`] spells it, or as its
    /// aliases joined by [`ALIAS_SEPARATOR`].
    pub fn functions_matching(&self, name: &str) -> Vec<FunctionId> {
        let aliases: Vec<&str> = if name.contains("operator|") {
            vec![name]
        } else {
            name.split(ALIAS_SEPARATOR).collect()
        };
        let matches =
            |&id: &FunctionId| aliases.iter().any(|alias| self.functions[id].name.matches(alias));
        (0..self.functions.len()).filter(matches).collect()
    }

    /// The first `fn` line among `functions`.
    pub fn signature_of(&self, functions: &[FunctionId]) -> Option<&Signature> {
        functions.iter().find_map(|&id| self.functions[id].signature.as_ref())
    }

    /// Whether only `sync` and `lock` clauses name `functions`, which then matter only to predictions.
    pub fn only_synchronise(&self, functions: &[FunctionId]) -> bool {
        let is_other =
            |clause: &&Clause| !matches!(clause.rule, Rule::Sync { .. } | Rule::Lock { .. });
        let mut calls = self.clauses.iter().filter(is_other).flat_map(Clause::calls);
        !calls.any(|call| functions.contains(&call.function))
    }

    /// Whether `functions` do nothing but take a lock or receive, so that only their exits matter.
    pub fn only_acquire(&self, functions: &[FunctionId]) -> bool {
        let is_absent =
            |calls: &[CallPattern]| !calls.iter().any(|call| functions.contains(&call.function));
        self.clauses.iter().all(|clause| match &clause.rule {
            Rule::Lock { releases: others, .. } | Rule::Sync { senders: others, .. } => {
                is_absent(others)
            }
            rule => rule.lists().into_iter().all(is_absent),
        })
    }

    /// Whether one of `functions` takes a lock or receives.
    pub fn may_wait(&self, functions: &[FunctionId]) -> bool {
        self.clauses.iter().any(|clause| match &clause.rule {
            Rule::Lock { acquires: calls, .. } | Rule::Sync { receivers: calls, .. } => {
                calls.iter().any(|call| functions.contains(&call.function))
            }
            _ => false,
        })
    }

    /// Every call in every clause.
    pub fn calls(&self) -> impl Iterator<Item = &CallPattern> {
        self.clauses.iter().flat_map(Clause::calls)
    }
}

impl Clause {
    pub fn calls(&self) -> Vec<&CallPattern> {
        self.rule.lists().into_iter().flatten().collect()
    }

    /// Whether the clause has any effect on a program that has only the `present` functions.
    pub fn applies(&self, present: impl Fn(FunctionId) -> bool) -> bool {
        let has_any = |calls: &[CallPattern]| calls.iter().any(|call| present(call.function));
        let [left, right] = self.rule.lists();
        match &self.rule {
            Rule::Contract { target, spoiler } => {
                target.can_match(&present) && spoiler.can_match(&present)
            }
            Rule::Sync { .. } | Rule::Lock { .. } => has_any(left) && has_any(right),
            _ => has_any(left),
        }
    }
}

impl Rule {
    pub fn keyword(&self) -> &'static str {
        match self {
            Self::Contract { .. } => "contract",
            Self::Drop { .. } => "drop",
            Self::Task { .. } => "task",
            Self::Sync { .. } => "sync",
            Self::Lock { .. } => "lock",
            Self::Serial { .. } => "serial",
            Self::Guarded { .. } => "guarded",
            Self::Invariant { .. } => "invariant",
        }
    }

    /// Whether a program can break it. The other rules describe the program.
    pub fn can_be_violated(&self) -> bool {
        !matches!(
            self,
            Self::Drop { .. } | Self::Task { .. } | Self::Sync { .. } | Self::Lock { .. }
        )
    }

    /// Whether it can be checked only while locks are being watched.
    pub fn needs_locks(&self) -> bool {
        matches!(self, Self::Guarded { .. } | Self::Invariant { .. })
    }

    /// What the two numbers in its summary count. The second may be unused.
    pub fn counted(&self) -> [&'static str; 2] {
        match self {
            Self::Contract { .. } => ["targets", "spoilers"],
            Self::Drop { .. } => ["drops", ""],
            Self::Task { .. } => ["", ""],
            Self::Sync { .. } => ["sends", "receives"],
            Self::Lock { .. } => ["acquires", "releases"],
            Self::Serial { .. } => ["calls", "writes"],
            Self::Guarded { .. } => ["calls checked", ""],
            Self::Invariant { .. } => ["releases checked", "calls"],
        }
    }

    /// The calls on its left and on its right.
    pub fn lists(&self) -> [&[CallPattern]; 2] {
        match self {
            Self::Contract { target, spoiler } => [&target.calls, &spoiler.calls],
            Self::Drop { calls }
            | Self::Task { calls }
            | Self::Guarded { calls, .. }
            | Self::Invariant { calls, .. } => [calls, &[]],
            Self::Sync { senders: left, receivers: right, .. }
            | Self::Lock { acquires: left, releases: right, .. }
            | Self::Serial { writes: left, reads: right, .. } => [left, right],
        }
    }
}

impl CallPattern {
    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.arguments.iter().chain([&self.result])
    }

    pub fn variables(&self) -> VariableSet {
        self.terms().fold(0, |set, term| match term {
            Term::Variable(variable) => set | 1 << variable,
            _ => set,
        })
    }
}
