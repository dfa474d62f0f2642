//! Which Java methods the contracts' names stand for.

use std::{cell::RefCell, collections::BTreeSet};

use contractmon_classfile::{Annotation, Signature, Type};
use contractmon_core::contract::{
    Contracts, FunctionId, LockKey, Rule,
    java::{ANY_PARAMETER, MUTABLE_PARAMETER},
};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use wildmatch::WildMatch;

use super::hierarchy::{ClassId, Hierarchy, Selector};
use crate::{locks::named_lock, term::Term};

/// The names that one call answers to, in order.
pub(super) type Ids = SmallVec<[FunctionId; 2]>;

/// What every object has. A glob on a class's methods does not mean these.
const OF_OBJECT: [&str; 4] = ["getClass", "notify", "notifyAll", "wait"];

/// One name of the contracts.
struct Pattern {
    id: FunctionId,
    /// The classes that its first part fits.
    classes: Vec<ClassId>,
    method: WildMatch,
    parameters: Option<Vec<String>>,
}

pub(super) struct Patterns<'a> {
    contracts: &'a Contracts,
    all: Vec<Pattern>,
    /// For each name of a method that was asked about, the patterns that it fits.
    by_method: RefCell<FxHashMap<&'a str, SmallVec<[u16; 4]>>>,
    /// The annotations that `lock` clauses name, each with its lock.
    annotations: Vec<(String, Term)>,
}

impl<'a> Patterns<'a> {
    pub(super) fn new(hierarchy: &Hierarchy, contracts: &'a Contracts) -> Self {
        let spellings: Vec<_> =
            hierarchy.classes.iter().map(|class| class.name.replace('$', ".")).collect();
        let mut fitting: FxHashMap<String, Vec<ClassId>> = FxHashMap::default();
        let used: BTreeSet<_> = contracts.calls().map(|call| call.function).collect();
        let all = used.into_iter().filter_map(|id| {
            let name = contracts.functions[id].java_name()?;
            let classes = fitting.entry(name.class).or_insert_with_key(|class| {
                let glob = WildMatch::new(class);
                (0..)
                    .zip(&spellings)
                    .filter(|(_, own)| glob.matches(own))
                    .map(|(id, _)| id)
                    .collect()
            });
            Some(Pattern {
                id,
                classes: classes.clone(),
                method: WildMatch::new(&name.method),
                parameters: name.parameters,
            })
        });
        Self {
            contracts,
            all: all.collect(),
            by_method: RefCell::default(),
            annotations: lock_annotations(contracts),
        }
    }

    fn of_method(&self, method: &'a str) -> impl Iterator<Item = &Pattern> {
        let mut cache = self.by_method.borrow_mut();
        let fitting = cache.entry(method).or_insert_with(|| {
            let fits = |pattern: &Pattern| {
                pattern.method.matches(method)
                    && (pattern.method.pattern() == method
                        || !method.contains(['<', '$']) && !OF_OBJECT.contains(&method))
            };
            (0..=u16::MAX)
                .zip(&self.all)
                .filter(|(_, pattern)| fits(pattern))
                .map(|(index, _)| index)
                .collect()
        });
        fitting.clone().into_iter().map(|index| &self.all[usize::from(index)])
    }

    /// Whether a call of this method, on some object of this type, could answer to a name.
    pub(super) fn may_name(&self, hierarchy: &Hierarchy, class: ClassId, method: &'a str) -> bool {
        self.of_method(method)
            .any(|pattern| pattern.classes.iter().any(|&own| hierarchy.may_overlap(own, class)))
    }

    /// The names that a call answers to only if its receiver is of some subtype of `class`.
    pub(super) fn narrower(&self, hierarchy: &Hierarchy, class: ClassId, method: &'a str) -> Ids {
        let is_narrower = |pattern: &&Pattern| {
            pattern.classes.iter().any(|&own| hierarchy.is_subtype(own, class))
                && !pattern.classes.iter().any(|&own| hierarchy.is_subtype(class, own))
        };
        self.of_method(method).filter(is_narrower).map(|pattern| pattern.id).collect()
    }

    /// The names that a call answers to if its receiver is of `class`. `is_mutable` says whether an
    /// argument, counted without the receiver, may hold state that changes.
    pub(super) fn ids(
        &self,
        hierarchy: &Hierarchy,
        class: ClassId,
        (method, descriptor): Selector<'a>,
        is_mutable: &dyn Fn(usize) -> bool,
    ) -> Ids {
        let fits = |pattern: &&Pattern| {
            let is_meant = |&own: &ClassId| {
                let name = &self.contracts.functions[pattern.id].name;
                hierarchy.is_subtype(class, own)
                    && (name.left_out().is_empty()
                        || !name.leaves_out(&format!("{}.{method}", hierarchy.spelling(own))))
            };
            pattern.classes.iter().any(is_meant)
                && pattern.parameters.as_ref().is_none_or(|wanted| {
                    let declared = Signature::parse(descriptor).unwrap_or_default().parameters;
                    let fits = |(position, (wanted, &ty)): (usize, (&String, &Type))| match wanted
                        .as_str()
                    {
                        ANY_PARAMETER => true,
                        MUTABLE_PARAMETER => is_mutable(position),
                        _ => is_spelling_of(wanted, &ty.to_string()),
                    };
                    wanted.len() == declared.len()
                        && wanted.iter().zip(&declared).enumerate().all(fits)
                })
        };
        self.of_method(method).filter(fits).map(|pattern| pattern.id).collect()
    }

    /// The locks that a method with these annotations holds.
    pub(super) fn annotation_locks(&self, annotations: &[Annotation]) -> Vec<Term> {
        let carried = self
            .annotations
            .iter()
            .filter(|(name, _)| annotations.iter().any(|own| is_spelling_of(name, &own.name)));
        carried.map(|&(_, lock)| lock).collect()
    }
}

/// Whether `spelling` is the name of the type, with or without its package and enclosing classes.
pub(super) fn is_spelling_of(spelling: &str, ty: &str) -> bool {
    ty.replace('$', ".")
        .strip_suffix(spelling)
        .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// Each name that a `lock` clause acquires by, as it would be spelt if it were an annotation's, with
/// that clause's lock.
fn lock_annotations(contracts: &Contracts) -> Vec<(String, Term)> {
    let mut found = Vec::new();
    for (index, clause) in contracts.clauses.iter().enumerate() {
        let Rule::Lock { acquires, lock, .. } = &clause.rule else { continue };
        let lock = match lock {
            LockKey::Named(name) => named_lock(contracts, name),
            _ => Term { base: crate::term::Base::NamedLock, offset: index as i32 },
        };
        let names = acquires.iter().map(|call| contracts.functions[call.function].name.as_str());
        found.extend(names.map(|name| (name.trim_start_matches('@').replace('$', "."), lock)));
    }
    found
}
