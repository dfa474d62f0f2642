//! Numbers the registers whose content is followed.

use contract_common::register::{R8, R9, RCX, RDI, RDX, RSI};
use iced_x86::Register;

use crate::{arch::lifted::RegisterIndex, dwarf::Word};

/// The index of each general register, in the order of their encodings: `rax`, `rcx`, and so on.
const GENERAL: [u8; 16] = [6, 3, 2, 9, 15, 10, 1, 0, 4, 5, 7, 8, 11, 12, 13, 14];
/// This many registers, from the first, carry arguments.
pub const ARGUMENT_REGISTERS: usize = 6;
/// The register that carries a function's result.
pub const RESULT: RegisterIndex = 6;
/// A callee may change this many registers, from the first, and the vector registers too.
pub const CALLER_SAVED: usize = 9;
pub(super) const FRAME_POINTER: RegisterIndex = 10;
/// The register that points to the top of the stack.
pub const STACK_POINTER: RegisterIndex = 15;
/// The vector registers start here. Optimisers move pairs of pointers through them.
pub const FIRST_VECTOR: RegisterIndex = 16;
/// How many indices there are.
pub const REGISTERS: usize = FIRST_VECTOR + 2 * 8;

/// The index of a register, or of its low word.
pub(super) fn index_of(register: Register) -> Option<RegisterIndex> {
    if register.is_gpr() {
        Some(GENERAL[register.full_register().number()].into())
    } else {
        Some(FIRST_VECTOR + 2 * register.number())
            .filter(|&index| register.is_vector_register() && index < REGISTERS)
    }
}

/// The index of the register that an argument's word is passed in, if it is in one.
pub fn argument_index(word: Word) -> Option<RegisterIndex> {
    [RDI, RSI, RDX, RCX, R8, R9].iter().position(|&register| word == Word::Register(register))
}
