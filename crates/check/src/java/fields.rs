//! How the program uses the object in each field.

use super::{JavaProgram, body::Target};
use crate::{
    role::Role,
    term::{Base, FunctionIndex, Site, Term},
};

#[derive(Clone, Default)]
pub(super) struct FieldUse {
    /// The calls that have it as their receiver.
    pub(super) calls: Vec<Site>,
    /// The functions that read or write the field.
    pub(super) users: Vec<FunctionIndex>,
    /// Its object is also passed, returned or stored, or is read from another object than `this`.
    pub(super) leaks: bool,
    is_static: bool,
}

impl JavaProgram<'_> {
    /// The offset of the field that a value was read from.
    fn field_of(&self, value: Term) -> Option<i32> {
        let Base::Load(id) = value.base else { return None };
        Some(self.lifted.loads.address(id).offset).filter(|&offset| offset > 0)
    }

    fn field_uses(&self) -> &[FieldUse] {
        self.field_uses.get_or_init(|| {
            let mut all = vec![FieldUse::default(); self.lifted.fields.len()];
            for (function, body) in (0..).zip(&self.lifted.bodies) {
                for address in
                    body.reads.iter().copied().chain(body.stores.iter().map(|store| store.address))
                {
                    let uses = &mut all[address.offset as usize];
                    uses.users.extend((uses.users.last() != Some(&function)).then_some(function));
                    uses.is_static |= address.base == Base::Global;
                    uses.leaks |= address.base != Base::Parameter(function, 0);
                }
                let mut passed = Vec::from_iter(
                    body.returns.iter().copied().chain(body.stores.iter().map(|store| store.value)),
                );
                for call in &body.calls {
                    let Target::Method(callee) = call.target else { continue };
                    let receiver =
                        usize::from(callee.kind != contractmon_classfile::Invoke::Static);
                    passed.extend(call.arguments.iter().skip(receiver));
                    if let Some(field) = self.field_of(call.arguments[0]).filter(|_| receiver == 1)
                    {
                        all[field as usize].calls.push(call.site);
                    }
                }
                passed
                    .into_iter()
                    .filter_map(|value| self.field_of(value))
                    .for_each(|field| all[field as usize].leaks = true);
            }
            all
        })
    }

    /// The field that a call's receiver was read from, and how that field is used.
    pub(super) fn receiver_field(&self, site: Site) -> Option<(i32, &FieldUse)> {
        let field = self.field_of(self.call_at(site)?.1.arguments[0])?;
        Some((field, &self.field_uses()[field as usize]))
    }

    /// Whether the call's receiver is read from a field of the calling method's own receiver.
    pub(super) fn is_on_field_of_this(&self, site: Site) -> bool {
        self.call_at(site).is_some_and(|(function, call)| {
            matches!(call.arguments[0].base, Base::Load(id) if self.lifted.loads.address(id).base == Base::Parameter(function, 0))
        })
    }

    pub(super) fn is_static(&self, field: i32) -> bool {
        self.field_uses()[field as usize].is_static
    }

    /// Whether the call stands between the taking and the release of a lock, in its own method.
    pub(super) fn is_locked_in_place(&self, site: Site) -> bool {
        let Some((function, _)) = self.call_at(site) else { return false };
        let sites_of = |is_wanted: fn(Role) -> bool| {
            let calls = self.lifted.body(function).calls.iter();
            calls
                .filter(
                    move |call| matches!(call.target, Target::Synchronise(role) if is_wanted(role)),
                )
                .map(|call| call.site)
        };
        let is_taken = sites_of(|role| matches!(role, Role::Locks { .. })).any(|own| own <= site);
        let next = sites_of(|role| matches!(role, Role::Locks { .. } | Role::Unlocks))
            .filter(|&own| own > site)
            .min();
        let is_synchronized = self
            .hierarchy
            .methods
            .get(function as usize)
            .is_some_and(|own| own.method.flags.is_synchronized());
        is_synchronized
            || is_taken && sites_of(|role| role == Role::Unlocks).any(|own| Some(own) == next)
    }
}
