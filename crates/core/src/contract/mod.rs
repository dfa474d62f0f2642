//! The contract language: text to checked clauses to automata. No I/O.

mod automaton;
mod clause;
mod compile;
mod constants;
mod exceptions;
mod filter;
mod habits;
pub mod java;
mod lexer;
mod lives;
mod memory;
mod misreading;
mod name;
mod needs;
mod packs;
mod parser;
mod parts;
mod precedence;
mod rules;
mod source;
pub mod sql;
mod suppression;
mod syntax;
mod types;
mod variants;
mod within;
mod zones;

#[cfg(test)]
mod tests;

pub use automaton::Automaton;
pub use filter::{Filter, Known, Need, Truth, Values};
pub use memory::{Base, Comparison, Condition, Field, Invariant, LockAddress, Sum};
pub use misreading::{Constant, Misreading, Misreadings, Position, Variable, c_integer};
pub use name::{NamePattern, demangle, short_name};
pub use needs::Needs;
pub use parts::{FieldPath, Part, Parts, ValueKinds};
pub use source::{ContractError, Place, Source, Sources};
pub use suppression::Suppression;
pub use types::{Leaf, Signature, Type};
pub use variants::Variant;

use std::sync::Arc;

use crate::value::Value;

/// The size of one contract file.
pub const MAX_FILE_BYTES: usize = 1024 * 1024;
/// How deep files can include one another.
pub const MAX_INCLUDE_DEPTH: usize = 16;
/// Clauses in all files together.
pub const MAX_CLAUSES: usize = 1024;
/// How deep parentheses can nest.
pub const MAX_NESTING: usize = 32;
/// Calls in the text of one target or spoiler.
pub const MAX_CALLS_PER_SIDE: usize = 256;
/// A state is a call of the pattern together with the variables bound on the way to it.
pub const MAX_STATES: usize = 1024;
/// Variables in one clause.
pub const MAX_VARIABLES: usize = 16;
/// Arguments of one call.
pub const MAX_ARGUMENTS: usize = 16;
/// In one invariant.
pub const MAX_FIELDS: usize = 6;

/// Joins the names of a function that the contracts know by several, as in `lseek|lseek64`.
pub const ALIAS_SEPARATOR: &str = "|";

/// An index into [`Contracts::functions`].
pub type FunctionId = usize;
/// One bit for each of a clause's variables.
pub type VariableSet = u16;

/// Compiled contracts: the clauses of some files, and of all that those include.
#[derive(Clone, Debug, Default)]
pub struct Contracts {
    /// The packs that nobody asked for by name, and that are used only where they fit.
    pub automatic_packs: Vec<String>,
    /// The names that the clauses call.
    pub functions: Vec<Function>,
    /// Other modules refer to a clause by its index here.
    pub clauses: Vec<Clause>,
    /// The paths of the files that were read, packs aside.
    pub files: Vec<String>,
    /// The `suppress` lines of all the files.
    pub suppressions: Vec<Suppression>,
    /// The `class` blocks of all the files.
    pub classes: Vec<java::ClassBlock>,
    /// What compiled, and is likely to mean something other than was meant.
    pub misreadings: Misreadings,
}

/// A name that the contracts use. It may stand for several functions of a program.
#[derive(Clone, Debug)]
pub struct Function {
    /// The name, which may be a glob.
    pub name: NamePattern,
    /// Its `fn` line, if it has one.
    pub signature: Option<Signature>,
    /// The offsets and fields that the line names.
    pub parts: Parts,
    /// Globs for the files to look in. Empty means all.
    pub libraries: Vec<String>,
    /// Where it is first named.
    pub place: Place,
}

/// One checked clause.
#[derive(Clone, Debug)]
pub struct Clause {
    /// The name that reports give it.
    pub name: String,
    /// Its whole text, up to its block.
    pub place: Place,
    /// The object that bare names share is called `this`.
    pub variables: Vec<String>,
    /// What it says.
    pub rule: Rule,
    /// How its author says to mend a violation.
    pub advice: Option<String>,
    /// Its `where` condition.
    pub filter: Option<Arc<Filter>>,
    /// Its scopes: all of a target's calls lie in one call of these. Empty without `within`.
    pub within: Vec<CallPattern>,
    is_java: bool,
    is_together: bool,
}

/// A list of calls stands for any one of them. Only `reads` can be empty.
#[derive(Clone, Debug)]
pub enum Rule {
    /// No spoiler may run inside another thread's target.
    Contract {
        /// The sequences of calls that are protected.
        target: Automaton,
        /// The sequences that must stay out of them.
        spoiler: Automaton,
    },
    /// Ends the life of the object in variable 0, the only one.
    Drop {
        /// The calls that end an object's life.
        calls: Vec<CallPattern>,
    },
    /// Calls made inside one of these belong to the task in variable 0, the only one.
    Task {
        /// The calls that run a task.
        calls: Vec<CallPattern>,
    },
    /// A sender's entry happens before the exit of a later receiver with the same `key`.
    Sync {
        /// The calls that hand something over.
        senders: Vec<CallPattern>,
        /// The calls that take it.
        receivers: Vec<CallPattern>,
        /// The variables that all the calls have.
        key: VariableSet,
    },
    /// Held from the exit of an acquire to the entry of a release.
    Lock {
        /// The calls that take the lock.
        acquires: Vec<CallPattern>,
        /// The calls that release it.
        releases: Vec<CallPattern>,
        /// Whether it is taken only for reading.
        shared: bool,
        /// Which lock that is.
        lock: LockKey,
    },
    /// Calls with the same `key` must be ordered, unless both read.
    Serial {
        /// The calls that change the object.
        writes: Vec<CallPattern>,
        /// The calls that only read it.
        reads: Vec<CallPattern>,
        /// The variables that all the calls have.
        key: VariableSet,
    },
    /// With `shared`, a read lock will do.
    Guarded {
        /// The calls that need the lock.
        calls: Vec<CallPattern>,
        /// Where the lock is.
        lock: LockAddress,
        /// Whether a read lock will do.
        shared: bool,
    },
    /// `calls` show the objects that the invariant is about.
    Invariant {
        /// The calls that show an object.
        calls: Vec<CallPattern>,
        /// What must hold, and under which lock.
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

/// A call as a clause spells it, such as `1 = has(M, _)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallPattern {
    /// The name that is called.
    pub function: FunctionId,
    /// Arguments beyond these can be anything.
    pub arguments: Vec<Term>,
    /// [`Term::Any`] if the clause gives none.
    pub result: Term,
    /// The clause's `where` condition, if that mentions one of this call's variables.
    pub filter: Option<Arc<Filter>>,
}

/// What a pattern asks of one value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Term {
    /// `_`: nothing.
    Any,
    /// It must be the same wherever this index into [`Clause::variables`] appears.
    Variable(usize),
    /// It must equal this.
    Literal(Value),
}

impl Contracts {
    /// Compiles the named files or packs, and those that they include, as `sources` opens them.
    pub fn compile(names: &[String], sources: &dyn Sources) -> Result<Self, ContractError> {
        compile::compile(names, sources).map_err(habits::explain)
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
            rule => rule.lists().into_iter().all(is_absent) && is_absent(&clause.within),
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
    /// Every call in it: those on either side, and then its scopes.
    pub fn calls(&self) -> Vec<&CallPattern> {
        self.rule.lists().into_iter().flatten().chain(&self.within).collect()
    }

    /// Whether some call binds a variable. With none, the clause is about the whole process.
    pub fn binds_variables(&self) -> bool {
        self.calls().iter().any(|call| call.variables() != 0)
    }

    /// Whether the clause has any effect on a program that has only the `present` functions.
    pub fn applies(&self, present: impl Fn(FunctionId) -> bool) -> bool {
        let has_any = |calls: &[CallPattern]| calls.iter().any(|call| present(call.function));
        let [left, right] = self.rule.lists();
        match &self.rule {
            Rule::Contract { target, spoiler } => {
                target.can_match(&present)
                    && spoiler.can_match(&present)
                    && (self.within.is_empty() || has_any(&self.within))
            }
            Rule::Sync { .. } | Rule::Lock { .. } => has_any(left) && has_any(right),
            _ => has_any(left),
        }
    }
}

impl Rule {
    /// The word that such a clause starts with.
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

    fn lists_mut(&mut self) -> [&mut [CallPattern]; 2] {
        match self {
            Self::Contract { target, spoiler } => [&mut target.calls, &mut spoiler.calls],
            Self::Drop { calls }
            | Self::Task { calls }
            | Self::Guarded { calls, .. }
            | Self::Invariant { calls, .. } => [calls, &mut []],
            Self::Sync { senders: left, receivers: right, .. }
            | Self::Lock { acquires: left, releases: right, .. }
            | Self::Serial { writes: left, reads: right, .. } => [left, right],
        }
    }
}

impl CallPattern {
    fn new(function: FunctionId, arguments: Vec<Term>, result: Term) -> Self {
        Self { function, arguments, result, filter: None }
    }

    /// Its arguments, and then its result.
    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.arguments.iter().chain([&self.result])
    }

    /// The variables that it binds. Those that are [local](Filter::local) to a `where` are not.
    pub fn variables(&self) -> VariableSet {
        let named = self.terms().fold(0, |set, term| match term {
            Term::Variable(variable) => set | 1 << variable,
            _ => set,
        });
        named & !self.filter.as_ref().map_or(0, |filter| filter.local())
    }
}
