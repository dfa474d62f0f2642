//! Turns the fields and globals that a clause names into offsets and addresses.

use contractmon_core::contract::{
    Base, CallPattern, ContractError, Field, Invariant, Leaf, LockAddress, Parts, Place, Signature,
};
use contractmon_elf::{
    Module,
    dwarf::Member,
    globals::{self, Global},
};

use super::Definition;

/// Looks from one function that a clause names.
pub(super) struct Locator<'a> {
    pub(super) modules: &'a [Module],
    pub(super) definition: &'a Definition,
    pub(super) call: &'a CallPattern,
    pub(super) signature: Option<&'a Signature>,
    pub(super) parts: Option<&'a Parts>,
}

/// With `is_pointer`, the lock's address is stored there.
pub(super) enum LockLocation {
    InObject { position: usize, offset: i32, is_pointer: bool },
    Global { module: usize, address: u64, is_pointer: bool },
}

#[derive(PartialEq)]
pub(super) struct Layout {
    pub(super) lock_offset: i32,
    pub(super) fields: Vec<PlacedField>,
}

#[derive(PartialEq)]
pub(super) struct PlacedField {
    /// As a trace calls it.
    pub(super) name: String,
    pub(super) offset: i32,
    pub(super) leaf: Leaf,
}

/// Where an object has its lock or, with `is_pointer`, the lock's address.
struct LockField {
    offset: i32,
    is_pointer: bool,
}

const BY_OFFSET: &str = "give offsets instead: `C + 16` for a lock, `i32(C + 8)` for a field";

/// Whether the value is not simply the argument at that position: it lies behind it, or a `slice`
/// before it may count as two.
fn is_reinterpreted(line: &Signature, position: Option<usize>) -> bool {
    let Some(position) = position else { return !line.result.loads.is_empty() };
    line.parameters.get(position).is_some_and(|own| !own.loads.is_empty())
        || line.parameters.iter().take(position).any(|earlier| earlier.leaf == Leaf::Slice)
}

impl Locator<'_> {
    pub(super) fn lock(&self, lock: &LockAddress) -> Result<LockLocation, ContractError> {
        match &lock.base {
            &Base::Variable(variable) => {
                let LockField { offset, is_pointer } = self.lock_in_object(variable, lock)?;
                // A `guarded` clause matches no result, so its variables are arguments.
                let position = self.call.position_of(variable).unwrap_or_default();
                Ok(LockLocation::InObject { position, offset, is_pointer })
            }
            Base::Global(name) | Base::Named(name) => self.global_lock(name, lock),
        }
    }

    pub(super) fn layout(&self, invariant: &Invariant) -> Result<Layout, ContractError> {
        let LockField { offset: lock_offset, is_pointer } =
            self.lock_in_object(invariant.object, &invariant.lock)?;
        if is_pointer {
            let hint = "an invariant's lock must lie inside the object";
            return Err(invariant.lock.place.error("this field is a pointer", hint));
        }
        let fields = invariant.fields.iter().map(|(field, place)| match field {
            &Field::At { offset, leaf } => {
                Ok(PlacedField { name: field.to_string(), offset, leaf })
            }
            Field::Member(path) => {
                let Member { offset, leaf, .. } = self.member(invariant.object, path, place)?;
                let refusal = || {
                    place.error("this field is not an integer or a pointer", "name a field that is")
                };
                Ok(PlacedField { name: field.to_string(), offset, leaf: leaf.ok_or_else(refusal)? })
            }
        });
        Ok(Layout { lock_offset, fields: fields.collect::<Result<_, _>>()? })
    }

    fn lock_in_object(
        &self,
        variable: usize,
        lock: &LockAddress,
    ) -> Result<LockField, ContractError> {
        if lock.fields.is_empty() {
            return Ok(LockField { offset: lock.offset, is_pointer: lock.is_indirect });
        }
        let member = self.member(variable, &lock.fields, &lock.place)?;
        Ok(LockField { offset: member.offset, is_pointer: member.is_pointer })
    }

    fn member(
        &self,
        variable: usize,
        path: &[String],
        place: &Place,
    ) -> Result<Member, ContractError> {
        let Definition { name, module, address, .. } = self.definition;
        let position = self.call.position_of(variable);
        if self.signature.is_some_and(|line| is_reinterpreted(line, position))
            || self.parts.is_some_and(|parts| parts.at(position).is_some())
        {
            let message =
                format!("the `fn` line of `{name}` reads this value in a way that hides its type");
            return Err(place.error(message, BY_OFFSET));
        }
        let binary = &self.modules[*module].binary;
        let dwarf = binary.dwarf().ok().flatten();
        let dwarf = dwarf.ok_or_else(|| {
            place.error(format!("{} has no debug information", binary.path), BY_OFFSET)
        })?;
        let object = dwarf.pointee(*address, position).ok_or_else(|| {
            let message = format!("the debug information of `{name}` says that this is not a pointer to a structure, or says nothing");
            place.error(message, BY_OFFSET)
        })?;
        object.member(path).map_err(|reason| {
            place.error(reason, format!("the type is that which `{name}` is declared with"))
        })
    }

    fn global_lock(&self, name: &str, lock: &LockAddress) -> Result<LockLocation, ContractError> {
        let Global { module, symbol } = self.global(name, &lock.place)?;
        let binary = &self.modules[module].binary;
        let declared =
            binary.dwarf().ok().flatten().and_then(|dwarf| dwarf.global_type(symbol.address));
        let (offset, is_pointer) = match declared {
            Some(declared) if lock.offset == 0 && !lock.is_indirect => {
                let member =
                    declared.member(&lock.fields).map_err(|reason| lock.place.error(reason, ""))?;
                (member.offset, member.is_pointer)
            }
            None if !lock.fields.is_empty() => {
                return Err(lock
                    .place
                    .error(format!("`{name}` has no debug information"), BY_OFFSET));
            }
            _ => (lock.offset, lock.is_indirect),
        };
        Ok(LockLocation::Global {
            module,
            address: symbol.address.wrapping_add_signed(offset.into()),
            is_pointer,
        })
    }

    fn global(&self, name: &str, place: &Place) -> Result<Global<'_>, ContractError> {
        let binaries: Vec<_> = self.modules.iter().map(|module| &*module.binary).collect();
        globals::find(&binaries, self.definition.module, name, place)?.ok_or_else(|| {
            let hint = globals::suggestion(&binaries, name)
                .unwrap_or_else(|| "a stripped file has only its exported variables".to_owned());
            place
                .error(format!("no global variable `{name}` in the program or its libraries"), hint)
        })
    }
}
