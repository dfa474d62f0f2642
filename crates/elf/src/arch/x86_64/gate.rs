//! Decides whether a decoded instruction is one of the allowed forms.
//!
//! The decoder keeps no bytes, and drops prefixes that mean nothing to the processor, though they
//! may confuse the kernel. Those still show in the length, so an instruction passes only if it is
//! exactly as long as its form and its operands require.

use std::sync::LazyLock;

use iced_x86::{Code, Decoder, DecoderOptions, Instruction, OpKind, Register};
use rustc_hash::FxHashMap;

use super::forms::{Form, Operands, allowed_forms};
use crate::code::Step;

/// What the decoder makes of a form's opcode and prefixes.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    code: Code,
    has_rep: bool,
    has_repne: bool,
}

impl Key {
    fn of(instruction: &Instruction) -> Self {
        Self {
            code: instruction.code(),
            has_rep: instruction.has_rep_prefix(),
            has_repne: instruction.has_repne_prefix(),
        }
    }
}

static FORMS: LazyLock<FxHashMap<Key, Form>> = LazyLock::new(|| {
    allowed_forms().into_iter().map(|form| (Key::of(&example(&form)), form)).collect()
});

/// The form with register 0, or the memory that it points to, for every operand.
fn example(form: &Form) -> Instruction {
    let mode = if form.operands == Operands::Registers { 0xc0 } else { 0 };
    let bytes: Vec<u8> = (form.prefix.into_iter())
        .chain(form.is_wide.then_some(0x48))
        .chain(form.opcode_bytes())
        .chain(form.has_modrm().then_some(mode | form.extension.unwrap_or(0) << 3))
        .chain(std::iter::repeat_n(0, form.immediate_bytes))
        .collect();
    Decoder::new(64, &bytes, DecoderOptions::NONE).decode()
}

/// How the kernel would run the instruction under a probe; `None` where no probe may go.
pub(super) fn step_of(instruction: &Instruction) -> Option<Step> {
    let form = FORMS.get(&Key::of(instruction))?;
    (needed_length(form, instruction)? == instruction.len()).then_some(form.step)
}

/// `None` if the form does not allow these operands.
fn needed_length(form: &Form, instruction: &Instruction) -> Option<usize> {
    let has_memory = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
    let address_bytes = match form.operands {
        Operands::ModRm | Operands::Memory if has_memory => address_length(instruction)?,
        Operands::Memory => return None,
        _ if has_memory => return None,
        _ => 0,
    };
    let named = (0..instruction.op_count()).map(|operand| instruction.op_register(operand));
    let mut registers = named.chain([instruction.memory_base(), instruction.memory_index()]);
    let has_rex = form.is_wide || registers.any(needs_rex);
    let single_bytes = [form.prefix.is_some(), has_rex, form.has_modrm()];
    Some(
        single_bytes.into_iter().filter(|&is_there| is_there).count()
            + form.opcode_bytes().count()
            + address_bytes
            + form.immediate_bytes,
    )
}

/// The bytes that a memory operand adds: an `fs` prefix, a SIB byte and a displacement.
fn address_length(instruction: &Instruction) -> Option<usize> {
    let base = instruction.memory_base();
    let segment_bytes = match instruction.segment_prefix() {
        Register::None => 0,
        Register::FS if base != Register::RIP => 1,
        _ => return None,
    };
    let has_sib = instruction.memory_index() != Register::None
        || matches!(base, Register::None | Register::RSP | Register::R12);
    // The decoder gives the size of a displacement after it is extended to 64 bits.
    let displacement_bytes = instruction.memory_displ_size().min(4) as usize;
    Some(segment_bytes + usize::from(has_sib) + displacement_bytes)
}

fn needs_rex(register: Register) -> bool {
    if register.is_gpr8() {
        register >= Register::SPL
    } else {
        (register.is_gpr() || register.is_xmm()) && register.number() >= 8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn step(hex: &str) -> Option<Step> {
        let bytes: Vec<u8> =
            hex.split(' ').map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect();
        let instruction = Decoder::new(64, &bytes, DecoderOptions::NONE).decode();
        assert_eq!(instruction.len(), bytes.len(), "{hex} is not one instruction");
        step_of(&instruction)
    }

    #[test]
    fn each_form_is_a_distinct_instruction_that_passes() {
        for form in allowed_forms() {
            let instruction = example(&form);
            assert!(!instruction.is_invalid(), "{form:x?}");
            assert_eq!(FORMS[&Key::of(&instruction)], form);
            assert_eq!(step_of(&instruction), Some(form.step), "{form:x?}");
        }
    }

    #[test]
    fn what_compilers_put_at_entries_and_exits_passes() {
        for hex in ["55", "41 57", "90", "e8 00 00 00 00", "eb 00", "0f 84 00 00 00 00"] {
            assert_eq!(step(hex), Some(Step::Emulated), "{hex}");
        }
        for hex in [
            "c3",
            "f3 c3",
            "f3 0f 1e fa",
            "ff 15 00 00 00 00",
            "ff 25 00 00 00 00",
            "48 83 ec 08",
            "40 84 ff",
            "64 48 8b 04 25 28 00 00 00",
        ] {
            assert_eq!(step(hex), Some(Step::SingleStepped), "{hex}");
        }
    }

    #[test]
    fn what_the_kernel_refuses_or_gets_wrong_does_not_pass() {
        for (hex, what) in [
            ("41 90", "xchg with r8d, which is skipped"),
            ("49 90", "xchg with r8, which is skipped"),
            ("66 41 90", "xchg with r8w, which is skipped"),
            ("f3 90", "pause, which is skipped"),
            ("9c", "pushf, which shows the trap flag"),
            ("9d", "popf"),
            ("0f 1f 44 00 00", "a nop that brings a trampoline"),
            ("66 2e 0f 1f 84 00 00 00 00 00", "a nop with a segment"),
            ("66 e9 00 00 00 00", "a branch with an operand size"),
            ("66 66 48 e8 00 00 00 00", "the padded call of __tls_get_addr"),
            ("3e ff e0", "notrack jmp"),
            ("2e 74 00", "a branch hint"),
            ("2e 64 8b 07", "a refused segment behind an allowed one"),
            ("48 48 8b 05 00 00 00 00", "two REX prefixes"),
            ("67 8b 05 00 00 00 00", "an eip-relative operand"),
            ("f0 ff 07", "lock"),
            ("f3 a4", "rep movsb, which traps once for each byte"),
            ("8e d0", "mov to ss, which holds back the trap"),
            ("0f 05", "syscall"),
            ("cc", "int3"),
            ("c5 f8 77", "vzeroupper, whose opcode is that of ja"),
            ("48 0f a3 07", "bt on memory, where only registers are listed"),
        ] {
            assert_eq!(step(hex), None, "{hex}: {what}");
        }
    }

    #[test]
    fn no_form_passes_with_a_prefix_that_is_not_listed() {
        let decode = |bytes: &[u8]| Decoder::new(64, bytes, DecoderOptions::NONE).decode();
        for form in allowed_forms() {
            let mode = if form.operands == Operands::Registers { 0xc0 } else { 0 };
            let modrm = form.has_modrm().then_some(mode | form.extension.unwrap_or(0) << 3);
            let own = form.prefix.into_iter().chain(form.is_wide.then_some(0x48));
            let rest: Vec<u8> = own.chain(form.opcode_bytes()).chain(modrm).chain([0; 8]).collect();
            for stray in [0x26, 0x2e, 0x36, 0x3e, 0x40, 0x65, 0x67, 0xf0] {
                let instruction = decode(&[&[stray], &rest[..]].concat());
                assert_eq!(step_of(&instruction), None, "{stray:x} before {form:x?}");
            }
        }
    }
}
