//! What is to be proved: which lock protects what, and which method has which contract.
//!
//! [`declared`] fills a [`Model`] from `class` blocks and `@GuardedBy`. [`propose`] adds the fields
//! that neither mentions. A proposal needs no trust: the proof checks it like any other footprint.

mod declared;
mod propose;

use std::{
    collections::{HashMap, HashSet},
    fmt,
};

use contractmon_classfile::Type;
pub(crate) use propose::{Survey, Use, Written};

use crate::{
    jdk,
    program::{ClassRef, FieldRef, MethodRef, Program, simple_name},
    spec::{ClassSpec, Clauses, Expr, MethodSpec},
};

/// How a lock is held, or a location is used.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Mode {
    Read = 1,
    Write = 2,
}

/// A lock that each object of a class has, or that the class itself has.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Lock<'a> {
    pub(crate) class: ClassRef<'a>,
    /// The field that holds it. `None` is the monitor of the object, or of the class.
    pub(crate) field: Option<FieldRef<'a>>,
    pub(crate) is_static: bool,
}

impl<'a> Lock<'a> {
    /// Whether it is taken by `lock()`, as against `synchronized`.
    pub(crate) fn is_explicit(self) -> bool {
        let class = self.field.and_then(|field| field.ty().class_name());
        class.is_some_and(|class| jdk::is_explicit_lock(&class))
    }

    /// Why the lock may be taken in a way that is not recognised, if its class looks like a lock's.
    pub(crate) fn doubt(self, program: &Program<'a>) -> Option<String> {
        let class = match self.field {
            Some(field) => field.ty().class_name()?,
            None => program.library_base(self.class).filter(|_| !self.is_static)?.to_owned(),
        };
        let is_lock =
            ["Lock", "Monitor", "Mutex", "Semaphore"].iter().any(|it| class.ends_with(it));
        (is_lock && !self.is_explicit())
            .then(|| format!("`{self}` is a {class}, whose own methods are not modelled here"))
    }
}

impl fmt::Display for Lock<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.field {
            Some(field) => out.write_str(field.name()),
            None if self.is_static => write!(out, "{}.class", simple_name(&self.class.name)),
            None => out.write_str("this"),
        }
    }
}

/// A piece of a footprint.
#[derive(Clone, Copy)]
pub(crate) enum Part<'a> {
    Written(&'a Expr),
    Field(FieldRef<'a>),
    /// The elements of the array or collection in a field.
    Content(FieldRef<'a>),
}

/// What a lock protects, and what holds while it is free.
#[derive(Default)]
pub(crate) struct Monitor<'a> {
    /// Each part, with where it came from as the report says it.
    pub(crate) footprint: Vec<(Part<'a>, String)>,
    pub(crate) invariants: Vec<&'a Expr>,
    /// If this is empty, readers get the whole footprint.
    pub(crate) read_footprint: Vec<&'a Expr>,
    pub(crate) read_invariants: Vec<&'a Expr>,
}

/// A method's contract, which may be inherited.
#[derive(Clone, Copy)]
pub(crate) struct Contract<'a> {
    /// The class in which its names are looked up.
    pub(crate) class: ClassRef<'a>,
    pub(crate) spec: Option<&'a MethodSpec>,
    /// The lock that `@GuardedBy` on the method asks its callers to hold.
    pub(crate) guard: Option<Lock<'a>>,
}

impl<'a> Contract<'a> {
    pub(crate) fn clauses(self) -> Option<&'a Clauses> {
        self.spec.map(|spec| &spec.clauses)
    }

    pub(crate) fn is_pure(self) -> bool {
        self.spec.is_some_and(|spec| spec.is_pure)
    }

    pub(crate) fn requires(self) -> impl Iterator<Item = &'a Expr> {
        self.clauses().into_iter().flat_map(|all| &all.requires).flat_map(Expr::conjuncts)
    }

    pub(crate) fn demands_something(self) -> bool {
        self.guard.is_some() || self.requires().next().is_some()
    }

    /// Whether it says what the method does, so that a caller need not look at the body.
    pub(crate) fn describes_effect(self) -> bool {
        self.clauses().is_some_and(|all| {
            !all.ensures.is_empty() || !all.signals.is_empty() || all.writes.is_some()
        })
    }
}

/// How a field's value is modelled.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FieldKind {
    /// Never written after construction, so any thread may read it.
    Constant,
    /// Each use needs access to it.
    Tracked,
    /// Volatile, or of a class that is not being proved. A read gives any value.
    Free,
}

#[derive(Default)]
pub(crate) struct Model<'a> {
    /// The classes to prove.
    pub(crate) subjects: Vec<ClassRef<'a>>,
    pub(crate) specs: HashMap<ClassRef<'a>, &'a ClassSpec>,
    monitors: HashMap<ClassRef<'a>, Vec<(Lock<'a>, Monitor<'a>)>>,
    pub(crate) contracts: HashMap<MethodRef<'a>, Contract<'a>>,
    /// The kinds of the subjects' fields.
    kinds: HashMap<FieldRef<'a>, FieldKind>,
    /// Fields that a contract or an annotation has put in some set of locations.
    claimed: HashSet<FieldRef<'a>>,
    /// Fields whose array or collection needs access too.
    pub(crate) owning: HashSet<FieldRef<'a>>,
    /// Fields that hold only `null` or a shared object.
    pub(crate) shared_fields: HashSet<FieldRef<'a>>,
    /// Classes whose objects are shared by a `share`, and not as their constructor returns.
    pub(crate) shared_by_hand: HashSet<ClassRef<'a>>,
    /// Fields that hold one half of the read-write lock in another field.
    pub(crate) lock_halves: HashMap<FieldRef<'a>, (FieldRef<'a>, Mode)>,
    /// `Lock` fields that may hold some read lock, and so exclude no one.
    pub(crate) unsound_locks: HashSet<FieldRef<'a>>,
    /// Fields whose arrays have just the declared type, so that a store cannot be refused.
    pub(crate) exact_arrays: HashSet<FieldRef<'a>>,
    /// Fields that seem to be protected in a way that is not modelled, with the reason.
    pub(crate) doubts: HashMap<FieldRef<'a>, String>,
    /// What keeps a class from being proved, whatever its methods do.
    pub(crate) gaps: Vec<(ClassRef<'a>, String)>,
    /// Set while the code is only being read for proposals. Every lock is followed then.
    pub(crate) is_survey: bool,
}

impl<'a> Model<'a> {
    pub(crate) fn is_subject(&self, class: ClassRef<'a>) -> bool {
        self.monitors.contains_key(&class)
    }

    pub(crate) fn monitors(&self, class: ClassRef<'a>) -> &[(Lock<'a>, Monitor<'a>)] {
        self.monitors.get(&class).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn monitor(&self, lock: Lock<'a>) -> Option<&Monitor<'a>> {
        self.monitors(lock.class).iter().find(|(each, _)| *each == lock).map(|(_, found)| found)
    }

    fn monitor_mut(&mut self, lock: Lock<'a>) -> &mut Monitor<'a> {
        let all = self.monitors.entry(lock.class).or_default();
        let index = all.iter().position(|(each, _)| *each == lock).unwrap_or_else(|| {
            all.push((lock, Monitor::default()));
            all.len() - 1
        });
        &mut all[index].1
    }

    pub(crate) fn kind(&self, field: FieldRef<'a>) -> FieldKind {
        let is_final = field.field.flags.is_final();
        let otherwise = if is_final { FieldKind::Constant } else { FieldKind::Free };
        self.kinds.get(&field).copied().unwrap_or(otherwise)
    }

    /// The lock whose footprint names the field, or its content, outright.
    pub(crate) fn protector(&self, field: FieldRef<'a>, of_content: bool) -> Option<Lock<'a>> {
        let names = |(part, _): &(Part<'a>, String)| match *part {
            Part::Field(each) => !of_content && each == field,
            Part::Content(each) => of_content && each == field,
            Part::Written(set) => {
                let mut members = declared::members(set).into_iter();
                members.any(|(name, is_content)| name == field.name() && is_content == of_content)
            }
        };
        let mut monitors = self.monitors(field.class).iter();
        monitors.find(|(_, monitor)| monitor.footprint.iter().any(names)).map(|(lock, _)| *lock)
    }

    /// Whether a `trust` line in the block of `class` covers the method.
    pub(crate) fn trusts(&self, class: ClassRef<'a>, method: &str) -> bool {
        let mut globs = self.specs.get(&class).into_iter().flat_map(|spec| &spec.trusted);
        globs.any(|glob| wildmatch::WildMatch::new(glob).matches(method))
    }

    /// Whether callers go by the method's contract, and not by its body.
    pub(crate) fn is_modular(&self, program: &Program<'a>, method: MethodRef<'a>) -> bool {
        // The postconditions of these two kinds hold before a lock takes the footprint away.
        let shares_at_once = method.is_initializer()
            && !self.shared_by_hand.contains(&method.class)
            && program.chain(method.class).iter().any(|&class| !self.monitors(class).is_empty());
        !method.method.flags.is_synchronized()
            && !shares_at_once
            && self.contracts.get(&method).is_some_and(|c| c.describes_effect() && !c.is_pure())
    }

    /// The methods whose proofs make up the proof of a class. A private method with no promise of
    /// its own is proved in its callers.
    pub(crate) fn entries(&self, program: &Program<'a>, class: ClassRef<'a>) -> Vec<MethodRef<'a>> {
        let promises = |it: &Contract<'a>| {
            it.describes_effect() || it.clauses().is_some_and(|all| all.reads.is_some())
        };
        let mut entries = self.involved(program, class);
        entries
            .retain(|it| !program.is_internal(*it) || self.contracts.get(it).is_some_and(promises));
        entries
    }

    /// The methods of a class, and any other that could break its rules.
    pub(crate) fn involved(
        &self,
        program: &Program<'a>,
        class: ClassRef<'a>,
    ) -> Vec<MethodRef<'a>> {
        let mut pending: Vec<MethodRef<'a>> = class.methods().collect();
        for field in class.fields() {
            let is_object = matches!(field.ty(), Type::Object(_) | Type::Array(_));
            let has_content = self.owning.contains(&field) || self.is_survey && is_object;
            if has_content
                || self.shared_fields.contains(&field)
                || self.kind(field) == FieldKind::Tracked
            {
                pending.extend(program.users(field).iter().map(|&(method, _)| method));
            }
        }
        for method in class.methods() {
            let demands = self.contracts.get(&method).is_some_and(|each| each.demands_something());
            if demands || self.shared_by_hand.contains(&class) {
                for parent in program.supertypes(class) {
                    let declared = program.find(parent, method.name(), &method.method.descriptor);
                    let declared = declared.filter(|&it| it == method || !it.is_initializer());
                    pending.extend(declared.iter().flat_map(|&each| program.callers(each)));
                }
            }
            if self.contracts.contains_key(&method) {
                pending.extend(program.overriders(class, method));
            }
        }
        let inherited = program.subtypes(class).iter().flat_map(|each| each.methods());
        pending.extend(inherited.filter(|method| method.method.is_constructor()));

        let (mut involved, mut seen, mut next) = (Vec::new(), HashSet::new(), 0);
        while let Some(&method) = pending.get(next) {
            next += 1;
            let has_substance =
                method.method.code.is_some() || self.contracts.contains_key(&method);
            if has_substance && seen.insert(method) {
                involved.push(method);
                if program.is_internal(method) {
                    pending.extend(program.callers(method));
                }
            }
        }
        involved
    }
}
