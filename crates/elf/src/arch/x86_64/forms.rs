//! The instruction forms that a probe may displace. Nothing else gets a probe.
//!
//! The kernel either emulates a displaced instruction or single-steps a copy of it, and accepts some
//! that it then gets wrong. Each row here was checked against `arch/x86/kernel/uprobes.c`;
//! docs/safety.md has the rules, and what they leave out. `tests/live/forms.rs` generates its cases
//! from this list, so a new row is tested as soon as it is written.

use Immediate::{Byte, Full, Sized};
use Operands::{Implied, InOpcode, Memory, ModRm, Registers, Relative};

use crate::code::Step;

/// How an instruction names its operands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operands {
    /// By the opcode alone.
    Implied,
    /// A register, in the opcode's low three bits.
    InOpcode,
    /// A ModRM byte, for a register or memory.
    ModRm,
    /// A ModRM byte, for memory only.
    Memory,
    /// A ModRM byte, for registers only.
    Registers,
    /// The immediate is the distance to a branch's destination.
    Relative,
}

/// One encoding. Its registers and addresses may vary, but it has no byte that it does not need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form {
    /// `66`, `f2`, `f3` or nothing.
    pub prefix: Option<u8>,
    /// It has REX.W.
    pub is_wide: bool,
    /// The opcode's bytes, the first one highest.
    pub opcode: u32,
    /// The middle field of the ModRM byte, where that is part of the opcode.
    pub extension: Option<u8>,
    /// What follows the opcode.
    pub operands: Operands,
    /// The length of the constant that ends it.
    pub immediate_bytes: usize,
    /// How the kernel runs it.
    pub step: Step,
}

impl Form {
    /// From the first byte after the prefixes to the last before the operands.
    pub fn opcode_bytes(&self) -> impl Iterator<Item = u8> {
        self.opcode.to_be_bytes().into_iter().skip((self.opcode | 1).leading_zeros() as usize / 8)
    }

    /// Whether a ModRM byte follows the opcode.
    pub fn has_modrm(&self) -> bool {
        matches!(self.operands, ModRm | Memory | Registers)
    }
}

/// The prefixes that choose among the variants of one opcode.
#[derive(Clone, Copy)]
struct Variant {
    prefix: Option<u8>,
    is_wide: bool,
}

const PLAIN: Variant = Variant { prefix: None, is_wide: false };
const WIDE: Variant = Variant { prefix: None, is_wide: true };
const P66: Variant = Variant { prefix: Some(0x66), is_wide: false };
const F2: Variant = Variant { prefix: Some(0xf2), is_wide: false };
const F3: Variant = Variant { prefix: Some(0xf3), is_wide: false };
const P66_WIDE: Variant = Variant { is_wide: true, ..P66 };
const F2_WIDE: Variant = Variant { is_wide: true, ..F2 };
const F3_WIDE: Variant = Variant { is_wide: true, ..F3 };
/// Integers of 16, 32 and 64 bits.
const SIZES: &[Variant] = &[P66, PLAIN, WIDE];

#[derive(Clone, Copy)]
enum Immediate {
    None,
    Byte,
    /// As long as the operand, but at most four bytes.
    Sized,
    /// As long as the operand.
    Full,
}

/// Every combination of its variants, opcodes and extensions is a form.
struct Row {
    variants: &'static [Variant],
    opcodes: Vec<u32>,
    extensions: Vec<Option<u8>>,
    operands: Operands,
    immediate: Immediate,
    step: Step,
}

fn row(
    variants: &'static [Variant],
    opcodes: impl IntoIterator<Item = u32>,
    operands: Operands,
) -> Row {
    Row {
        variants,
        opcodes: opcodes.into_iter().collect(),
        extensions: vec![None],
        operands,
        immediate: Immediate::None,
        step: Step::SingleStepped,
    }
}

impl Row {
    fn group(self, extensions: impl IntoIterator<Item = u8>) -> Self {
        Self { extensions: extensions.into_iter().map(Some).collect(), ..self }
    }

    fn with(self, immediate: Immediate) -> Self {
        Self { immediate, ..self }
    }

    fn emulated(self) -> Self {
        Self { step: Step::Emulated, ..self }
    }

    fn forms(&self) -> Vec<Form> {
        let mut forms = Vec::new();
        for &Variant { prefix, is_wide } in self.variants {
            let immediate_bytes = match self.immediate {
                Immediate::None => 0,
                Byte => 1,
                Full if is_wide => 8,
                Sized | Full if prefix == Some(0x66) => 2,
                Sized | Full => 4,
            };
            for &opcode in &self.opcodes {
                forms.extend(self.extensions.iter().map(|&extension| Form {
                    prefix,
                    is_wide,
                    opcode,
                    extension,
                    operands: self.operands,
                    immediate_bytes,
                    step: self.step,
                }));
            }
        }
        forms
    }
}

/// The whole allow-list.
pub fn allowed_forms() -> Vec<Form> {
    let rows = [emulated(), indirect_branches(), moves(), arithmetic(), vectors()];
    rows.iter().flatten().flat_map(Row::forms).collect()
}

/// `branch_setup_xol_ops` and `push_setup_xol_ops` go by the opcode, and overlook most prefixes.
fn emulated() -> Vec<Row> {
    let rows = [
        row(&[PLAIN], [0x50], InOpcode),                      // push
        row(&[PLAIN], [0x90], Implied),                       // nop
        row(&[PLAIN], [0xe8], Relative).with(Sized),          // call
        row(&[PLAIN, F2], [0xeb], Relative).with(Byte),       // jmp, bnd jmp
        row(&[PLAIN, F2], [0xe9], Relative).with(Sized),      // jmp, bnd jmp
        row(&[PLAIN], 0x70..=0x7f, Relative).with(Byte),      // jcc
        row(&[PLAIN], 0x0f80..=0x0f8f, Relative).with(Sized), // jcc
    ];
    rows.map(Row::emulated).into()
}

/// `arch_uprobe_analyze_insn` knows that these leave the right address in `rip`, and mends the
/// return address that a call pushes.
fn indirect_branches() -> Vec<Row> {
    vec![
        row(&[PLAIN, F3, F2], [0xc3], Implied), // ret, rep ret, bnd ret
        row(&[PLAIN, F2], [0xff], ModRm).group([2, 4]), // call, jmp, with and without bnd
        row(&[F3], [0x0f1efa], Implied),        // endbr64
    ]
}

// The rest are single-stepped, and then `rip` is moved back. For a rip-relative operand,
// `riprel_analyze` borrows `rsi` or `rdi`, whichever the ModRM byte does not name. So no form here
// may use either one without naming it.

fn moves() -> Vec<Row> {
    vec![
        row(&[PLAIN], [0x86, 0x88, 0x8a], ModRm),   // xchg, mov
        row(SIZES, [0x87, 0x89, 0x8b], ModRm),      // xchg, mov
        row(&[PLAIN], [0xb0], InOpcode).with(Byte), // mov
        row(SIZES, [0xb8], InOpcode).with(Full),    // mov
        row(&[PLAIN], [0xc6], ModRm).group([0]).with(Byte), // mov
        row(SIZES, [0xc7], ModRm).group([0]).with(Sized), // mov
        row(SIZES, [0x0fb6, 0x0fbe], ModRm),        // movzx, movsx
        row(&[PLAIN, WIDE], [0x0fb7, 0x0fbf], ModRm), // movzx, movsx
        row(&[WIDE], [0x63], ModRm),                // movsxd
        row(&[PLAIN, WIDE], [0x8d], Memory),        // lea
        row(SIZES, 0x0f40..=0x0f4f, ModRm),         // cmovcc
        row(&[PLAIN], 0x0f90..=0x0f9f, ModRm).group([0]), // setcc
        row(SIZES, [0x98, 0x99], Implied),          // cdqe, cqo and the narrower ones
        row(&[PLAIN, WIDE], [0x0fc8], InOpcode),    // bswap
        row(&[PLAIN], [0x58], InOpcode),            // pop
        row(&[PLAIN], [0x6a], Implied).with(Byte),  // push
        row(&[PLAIN], [0x68], Implied).with(Sized), // push
        row(&[PLAIN], [0xff], Memory).group([6]),   // push
        row(&[PLAIN], [0xc9], Implied),             // leave
    ]
}

fn arithmetic() -> Vec<Row> {
    // add, or, adc, sbb, and, sub, xor and cmp lie eight opcodes apart.
    let basic = |first: u32| (first..0x40).step_by(8);
    // rol, ror, shl, shr and sar.
    let shifts = [0, 1, 4, 5, 7];
    vec![
        row(&[PLAIN], basic(0).chain(basic(2)), ModRm),
        row(SIZES, basic(1).chain(basic(3)), ModRm),
        row(&[PLAIN], basic(4), Implied).with(Byte),
        row(SIZES, basic(5), Implied).with(Sized),
        row(&[PLAIN], [0x80], ModRm).group(0..8).with(Byte),
        row(SIZES, [0x81], ModRm).group(0..8).with(Sized),
        row(SIZES, [0x83], ModRm).group(0..8).with(Byte),
        row(&[PLAIN], [0xc0], ModRm).group(shifts).with(Byte),
        row(SIZES, [0xc1], ModRm).group(shifts).with(Byte),
        row(&[PLAIN], [0xd0, 0xd2], ModRm).group(shifts),
        row(SIZES, [0xd1, 0xd3], ModRm).group(shifts),
        row(&[PLAIN], [0x84], ModRm),                       // test
        row(SIZES, [0x85], ModRm),                          // test
        row(&[PLAIN], [0xa8], Implied).with(Byte),          // test
        row(SIZES, [0xa9], Implied).with(Sized),            // test
        row(&[PLAIN], [0xf6], ModRm).group([0]).with(Byte), // test
        row(SIZES, [0xf7], ModRm).group([0]).with(Sized),   // test
        row(&[PLAIN], [0xf6], ModRm).group(2..=5),          // not, neg, mul, imul
        row(SIZES, [0xf7], ModRm).group(2..=5),             // not, neg, mul, imul
        row(&[PLAIN], [0xfe], ModRm).group([0, 1]),         // inc, dec
        row(SIZES, [0xff], ModRm).group([0, 1]),            // inc, dec
        row(SIZES, [0x0faf], ModRm),                        // imul
        row(SIZES, [0x6b], ModRm).with(Byte),               // imul
        row(SIZES, [0x69], ModRm).with(Sized),              // imul
        row(&[PLAIN, WIDE], [0x0fa3, 0x0fab, 0x0fb3, 0x0fbb], Registers), // bt, bts, btr, btc
        row(&[PLAIN, WIDE], [0x0fba], ModRm).group(4..8).with(Byte), // bt, bts, btr, btc
        row(&[PLAIN, WIDE, F3, F3_WIDE], [0x0fbc, 0x0fbd], ModRm), // bsf, bsr, tzcnt, lzcnt
        row(&[F3, F3_WIDE], [0x0fb8], ModRm),               // popcnt
    ]
}

/// SSE and SSE2, and the x87 moves of floating-point arguments and results.
fn vectors() -> Vec<Row> {
    vec![
        row(&[PLAIN, P66, F3, F2], [0x0f10, 0x0f11], ModRm), // movups, movupd, movss, movsd
        row(&[PLAIN, P66], [0x0f28, 0x0f29], ModRm),         // movaps, movapd
        row(&[PLAIN, P66], [0x0f12, 0x0f13, 0x0f16, 0x0f17], Memory), // movlps, movhps and so on
        row(&[P66, F3], [0x0f6f, 0x0f7f], ModRm),            // movdqa, movdqu
        row(&[P66, P66_WIDE], [0x0f6e, 0x0f7e], ModRm),      // movd, movq
        row(&[F3], [0x0f7e], ModRm),                         // movq
        row(&[P66], [0x0fd6], ModRm),                        // movq
        row(&[P66], [0x0f62, 0x0f6c, 0x0f76, 0x0fef], ModRm), // punpckl, pcmpeqd, pxor
        row(&[PLAIN, P66], 0x0f54..=0x0f57, ModRm),          // and, andn, or, xor
        row(&[PLAIN, P66], [0x0f2e, 0x0f2f], ModRm),         // ucomis, comis
        row(&[F3, F2], [0x0f58, 0x0f59, 0x0f5a, 0x0f5c, 0x0f5e], ModRm), // add, mul, cvt, sub, div
        row(&[F3, F2, F3_WIDE, F2_WIDE], [0x0f2a, 0x0f2c], ModRm), // to and from integers
        row(&[PLAIN], [0xdb], Memory).group([5, 7]),         // fldt, fstpt
    ]
}
