//! Proposes a lock for each field that has none, from the locks that are held where it is used.

use std::collections::HashMap;

use contractmon_classfile::Type;

use super::{FieldKind, Lock, Mode, Model, Part};
use crate::{
    jdk,
    program::{ClassRef, FieldRef, MethodRef, Program},
};

/// An instruction.
type Site<'a> = (MethodRef<'a>, u32);

/// One use of a field, or of its content, outside the constructors of its object.
pub(crate) struct Use<'a> {
    pub(crate) site: Site<'a>,
    pub(crate) of_content: bool,
    pub(crate) is_write: bool,
    /// The locks of the same object that are held.
    pub(crate) locks: Vec<Lock<'a>>,
    /// Some lock is held that is not the object's own.
    pub(crate) has_other_lock: bool,
}

/// What an instruction stores in a field.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Written<'a> {
    /// A new object of this class, a new array with this descriptor, or a library's result.
    Made(&'a str),
    /// A half of the read-write lock in another field of the same object.
    Half(FieldRef<'a>, Mode),
    /// Null, or a copy of the field's own array.
    Harmless,
    /// A half of some other read-write lock.
    StrayHalf,
    Unknown,
}

/// What a pass over the code saw.
#[derive(Default)]
pub(crate) struct Survey<'a> {
    pub(crate) uses: HashMap<FieldRef<'a>, Vec<Use<'a>>>,
    pub(crate) stores: HashMap<FieldRef<'a>, Vec<(Site<'a>, Written<'a>)>>,
}

impl<'a> Survey<'a> {
    fn uses(&self, field: FieldRef<'a>, of_content: bool) -> impl Iterator<Item = &Use<'a>> {
        self.uses.get(&field).into_iter().flatten().filter(move |it| it.of_content == of_content)
    }

    fn written(&self, field: FieldRef<'a>) -> impl Iterator<Item = Written<'a>> {
        self.stores.get(&field).into_iter().flatten().map(|&(_, written)| written)
    }

    /// Whether every instruction that writes the field was seen.
    fn is_complete(&self, program: &Program<'a>, field: FieldRef<'a>) -> bool {
        let seen: HashMap<_, _> = self.stores.get(&field).into_iter().flatten().copied().collect();
        seen.len() == program.users(field).iter().filter(|(_, is_write)| *is_write).count()
    }

    /// Whether the class uses a field of its own under a lock of its own.
    pub(crate) fn shows_discipline(&self, model: &Model<'a>, class: ClassRef<'a>) -> bool {
        class.fields().any(|field| {
            let is_locked =
                |of_content| self.uses(field, of_content).any(|it| !it.locks.is_empty());
            model.kind(field) == FieldKind::Tracked && is_locked(false)
                || self.has_changing_content(field) && is_locked(true)
        })
    }

    /// Whether the field holds an array or an unsynchronized collection that the code changes.
    fn has_changing_content(&self, field: FieldRef<'a>) -> bool {
        let mut writes = self.uses(field, true).filter(|each| each.is_write);
        let Some(class) = field.ty().class_name() else { return writes.next().is_some() };
        let is_container = |it| matches!(it, Written::Made(class) if jdk::is_container(class));
        if jdk::is_container(&class) || self.written(field).any(is_container) {
            return writes.next().is_some();
        }
        // A collection from elsewhere may well be a concurrent one, unless it is used under a lock.
        jdk::is_collection_interface(&class)
            && self.written(field).any(|written| written == Written::Unknown)
            && writes.any(|each| !each.locks.is_empty())
    }

    /// The lock that is held at the most uses, and a text that says at how many.
    fn best_lock(&self, field: FieldRef<'a>, of_content: bool) -> Option<(Lock<'a>, String)> {
        let sites = |lock: Option<Lock<'a>>| {
            let mut sites = HashMap::new();
            for each in self.uses(field, of_content) {
                *sites.entry(each.site).or_insert(true) &=
                    lock.is_none_or(|lock| each.locks.contains(&lock));
            }
            sites.values().filter(|&&is_held| is_held).count()
        };
        let mut locks: Vec<Lock<'a>> = Vec::new();
        for lock in self.uses(field, of_content).flat_map(|each| &each.locks) {
            if !locks.contains(lock) {
                locks.push(*lock);
            }
        }
        let best = locks.into_iter().rev().max_by_key(|&lock| sites(Some(lock)))?;
        Some((best, format!("proposed: held at {} of {} uses", sites(Some(best)), sites(None))))
    }
}

impl<'a> Model<'a> {
    /// Learns from what is stored in fields which of them are halves of locks, or exact arrays.
    pub(crate) fn learn_stores(&mut self, program: &Program<'a>, survey: &Survey<'a>) {
        for &field in survey.stores.keys() {
            let is_complete = survey.is_complete(program, field);
            let all =
                |test: &dyn Fn(Written<'a>) -> bool| is_complete && survey.written(field).all(test);
            match survey.written(field).next() {
                Some(half @ Written::Half(whole, mode))
                    if all(&|each| each == half) && self.kind(whole) == FieldKind::Constant =>
                {
                    self.lock_halves.insert(field, (whole, mode));
                }
                _ if (survey.written(field))
                    .any(|each| matches!(each, Written::Half(..) | Written::StrayHalf)) =>
                {
                    self.unsound_locks.insert(field);
                }
                _ => {}
            }
            let exact = Written::Made(&field.field.0.descriptor);
            if matches!(field.ty(), Type::Array(_))
                && all(&|each| each == exact || each == Written::Harmless)
            {
                self.exact_arrays.insert(field);
            }
        }
    }

    /// Gives a lock to each field, and each array or collection, that changes and has none.
    pub(crate) fn propose(&mut self, survey: &Survey<'a>) {
        for field in self.subjects.clone().into_iter().flat_map(|class| class.fields()) {
            // A lock with no footprint is followed too, so that its release is not taken for another's.
            let lock =
                Lock { class: field.class, field: Some(field), is_static: field.is_static() };
            if lock.is_explicit()
                && self.kind(field) == FieldKind::Constant
                && !self.unsound_locks.contains(&field)
                && self.lock_halves.get(&field).is_none_or(|&(whole, _)| whole == field)
            {
                self.monitor_mut(lock);
            }
            let is_open = !self.claimed.contains(&field) && !self.is_left_out(field);
            if self.kind(field) == FieldKind::Tracked && is_open {
                self.assign(survey, field, false, survey.best_lock(field, false));
            }
            if survey.has_changing_content(field) && self.owning.insert(field) {
                if self.kind(field) == FieldKind::Free {
                    self.doubts.insert(
                        field,
                        format!("{field} is volatile, so its content has no one lock"),
                    );
                }
                let with_field =
                    self.protector(field, false).map(|it| (it, "with its field".into()));
                self.assign(survey, field, true, with_field.or(survey.best_lock(field, true)));
            }
        }
    }

    /// A block that has a `protects` line must list there what its invariant reads.
    fn is_left_out(&self, field: FieldRef<'a>) -> bool {
        let clauses = || self.specs.get(&field.class).into_iter().flat_map(|spec| &spec.monitor);
        let mut is_named = false;
        for clause in clauses().filter(|clause| clause.is_invariant) {
            clause.expression.walk(&mut |part| is_named |= part.last_name() == Some(field.name()));
        }
        is_named && clauses().any(|clause| !clause.is_invariant)
    }

    fn assign(
        &mut self,
        survey: &Survey<'a>,
        field: FieldRef<'a>,
        of_content: bool,
        lock: Option<(Lock<'a>, String)>,
    ) {
        let part = if of_content { Part::Content(field) } else { Part::Field(field) };
        let is_locked = |each: &Use<'a>| each.has_other_lock;
        if let Some((lock, source)) = lock {
            self.monitor_mut(lock).footprint.push((part, source));
            let counts = || survey.uses(field, of_content).map(|each| each.locks.len());
            if counts().all(|count| count > 0) && counts().any(|count| count > 1) {
                let reason = format!(
                    "{field} may be protected by several locks together, which is not modelled"
                );
                self.doubts.insert(field, reason);
            }
        } else if survey.uses(field, of_content).any(is_locked) {
            let reason = format!("{field} is used under a lock that is not its object's own");
            self.doubts.insert(field, reason);
        }
    }
}
