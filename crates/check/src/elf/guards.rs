//! Finds the lock of a `guarded` clause, through symbols and debug information.

use contractmon_core::contract::{Base, CallPattern, ContractError, Contracts, LockAddress};
use contractmon_elf::globals::{self, Global};

use super::image::{Image, global};
use crate::{
    program::LockLayout,
    term::{FunctionIndex, Term},
};

/// What another file describes is the unknown lock, and then any lock will do.
pub(super) fn find(
    image: &Image,
    contracts: &Contracts,
    lock: &LockAddress,
    callee: FunctionIndex,
    pattern: &CallPattern,
) -> Result<LockLayout, ContractError> {
    const HINT: &str = "give the lock's offset instead, as in `by C + 16`";
    let binary = image.binary;
    let dwarf = binary.dwarf().ok().flatten();
    let code = &image.function(callee).code;
    let parts = &contracts.functions[pattern.function].parts;
    let (start, declared) = match &lock.base {
        // The engine finds the lock of a `lock` clause itself.
        Base::Named(_) => return Ok(LockLayout::at(Term::UNKNOWN)),
        Base::Variable(_) if lock.fields.is_empty() => (None, None),
        Base::Variable(variable) if parts.at(pattern.position_of(*variable)).is_some() => {
            let message = "the `fn` line reads this value in a way that hides its type";
            return Err(lock.place.error(message, HINT));
        }
        Base::Variable(_) if code.is_empty() => return Ok(LockLayout::at(Term::UNKNOWN)),
        Base::Variable(variable) => (
            None,
            dwarf.and_then(|dwarf| dwarf.pointee(code.start, pattern.position_of(*variable))),
        ),
        Base::Global(name) => match globals::find(&[binary], 0, name, &lock.place)? {
            Some(Global { symbol, .. }) => {
                let is_bare = lock.offset == 0 && !lock.is_indirect;
                let declared =
                    dwarf.filter(|_| is_bare).and_then(|dwarf| dwarf.global_type(symbol.address));
                (Some(global(symbol.address)), declared)
            }
            None if code.is_empty() || binary.imports.contains(name.as_str()) => {
                return Ok(LockLayout::at(Term::UNKNOWN));
            }
            None => {
                let message = format!("{} has no variable `{name}`", binary.path);
                return Err(lock
                    .place
                    .error(message, "check the spelling, and that the file is not stripped"));
            }
        },
    };
    match declared {
        Some(declared) => {
            let member =
                declared.member(&lock.fields).map_err(|reason| lock.place.error(reason, HINT))?;
            Ok(LockLayout { start, offset: member.offset, is_pointer: member.is_pointer })
        }
        None if lock.fields.is_empty() => {
            Ok(LockLayout { start, offset: lock.offset, is_pointer: lock.is_indirect })
        }
        None => Err(lock
            .place
            .error(format!("{} has no debug information for this type", binary.path), HINT)),
    }
}
