//! Turns an allowed form into instructions to run, each with the state that it starts from.

use contractmon::binary::code::{Form, Operands};
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic};

// tests/programs/forms.c has the same addresses and layout.
pub(super) const CASE_BYTES: u64 = 256;
const CODE_BYTES: usize = 64;
const CASES: u64 = 0x1000_0000;
const ARENA: u64 = 0x0fff_0000;
const OPERAND: u64 = ARENA + 128;
const STACK: u64 = ARENA + 256;
/// Holds the address to leave by after going straight on, and then the one after a branch.
const EXITS: u64 = ARENA + 4096;
const FS_BASE: u64 = 0x1000;
/// Where in a case's code its branch leads.
const TARGET: u64 = 32;

const RSP: u8 = 4;
const RBP: u8 = 5;
const RSI: u8 = 6;
const RDI: u8 = 7;

/// CF, PF, ZF, SF and OF, which are all that conditions depend on.
const CONDITION_FLAGS: [u64; 5] = [1, 1 << 2, 1 << 6, 1 << 7, 1 << 11];

/// What the low field of a ModRM byte names. Registers go by their numbers in the encoding.
#[derive(Clone, Copy, Debug)]
enum Place {
    Register(u8),
    RipRelative,
    Based { base: u8, index: Option<u8>, displacement: i32 },
    Absolute,
    ThreadLocal,
}

const fn based(base: u8, index: Option<u8>, displacement: i32) -> Place {
    Place::Based { base, index, displacement }
}

/// The two fields of a ModRM byte. The kernel borrows `rsi` or `rdi` for a rip-relative operand, and
/// picks by the low three bits of the other field.
const OPERAND_PAIRS: &[(u8, Place)] = &[
    (0, Place::RipRelative),
    (RSI, Place::RipRelative),
    (RDI, Place::RipRelative),
    (3, Place::RipRelative),
    (8 + RSI, Place::RipRelative),
    (1, Place::Register(0)),
    (RSI, Place::Register(RDI)),
    (0, Place::Register(8)),
    (15, Place::Register(3)),
    (2, Place::Register(RSP)),
    (0, based(RSP, None, 0)),
    (9, based(RSP, None, -128)),
    (2, based(RBP, None, -8)),
    (RDI, based(RDI, None, 0)),
    (1, based(13, Some(9), 0x1234)),
    (3, based(12, None, 8)),
    (0, Place::Absolute),
    (2, Place::ThreadLocal),
];

/// One instruction, and the state that it starts from.
#[derive(Clone, Debug)]
pub(super) struct Case {
    pub(super) bytes: Vec<u8>,
    /// Where in `bytes` a rip-relative displacement goes, once the case has an address.
    displacement_at: Option<usize>,
    registers: [u64; 16],
    /// The register that an indirect branch goes through.
    target_register: Option<u8>,
    flags: u64,
}

impl Case {
    /// An instruction that needs nothing of its registers.
    pub(super) fn of(bytes: &[u8]) -> Self {
        let mut registers: [u64; 16] =
            std::array::from_fn(|number| 0x8123_4567_89ab_cdef_u64.wrapping_mul(number as u64 + 1));
        registers[usize::from(RSP)] = STACK;
        registers[usize::from(RBP)] = STACK + 32;
        Self {
            bytes: bytes.to_vec(),
            displacement_at: None,
            registers,
            target_register: None,
            flags: 0,
        }
    }

    pub(super) fn instruction(&self) -> Instruction {
        Decoder::new(64, &self.bytes, DecoderOptions::NONE).decode()
    }

    /// Its `struct test_case`, as the file's `index`th.
    pub(super) fn stored(&self, index: usize) -> Vec<u8> {
        let address = CASES + CASE_BYTES * index as u64;
        let mut stored = self.bytes.clone();
        if let Some(at) = self.displacement_at {
            let distance = OPERAND.wrapping_sub(address + stored.len() as u64);
            stored[at..at + 4].copy_from_slice(&distance.to_le_bytes()[..4]);
        }
        for (exit, end) in [(EXITS, TARGET as usize), (EXITS + 8, CODE_BYTES)] {
            // jmp *exit, and then traps for an instruction pointer that has gone astray.
            stored.extend([0xff, 0x24, 0x25].into_iter().chain((exit as u32).to_le_bytes()));
            stored.resize(end, 0xcc);
        }
        let mut registers = self.registers;
        if let Some(number) = self.target_register {
            registers[usize::from(number)] = address + TARGET;
        }
        let words = registers.into_iter().chain([self.flags, address + TARGET]);
        stored.extend(words.flat_map(u64::to_le_bytes));
        stored.resize(CASE_BYTES as usize, 0);
        stored
    }
}

/// The ways in which `form` is tried. All of them should pass the gate.
pub(super) fn cases_of(form: &Form) -> Vec<Case> {
    let cases: Vec<Case> = match form.operands {
        Operands::Implied | Operands::Relative => vec![encode(form, 0, None)],
        Operands::InOpcode => (0..16).map(|register| encode(form, register, None)).collect(),
        Operands::ModRm | Operands::Memory | Operands::Registers => {
            let fits = |place: &Place| match place {
                Place::Register(_) => form.operands != Operands::Memory,
                _ => form.operands != Operands::Registers,
            };
            let pairs = OPERAND_PAIRS.iter().filter(|(_, place)| fits(place));
            pairs.map(|&(register, place)| encode(form, register, Some(place))).collect()
        }
    };
    // A branch through the stack pointer would have no stack.
    let cases = cases.into_iter().filter(|case| case.target_register != Some(RSP));
    let mut varied = Vec::new();
    for (index, case) in cases.enumerate() {
        let is_conditional = case.instruction().flow_control() == FlowControl::ConditionalBranch;
        let settings = if is_conditional { 0..32 } else { 7 * index..7 * index + 1 };
        varied.extend(settings.map(|setting| Case { flags: flags(setting), ..case.clone() }));
    }
    varied
}

/// `case` with the REX bits that it has no use for turned on, if it is rip-relative and has a REX
/// prefix. The kernel must clear one of them when it swaps in its own base register.
pub(super) fn with_idle_rex_bits(form: &Form, case: &Case) -> Option<Case> {
    let mut case = case.clone();
    let rex = &mut case.bytes[usize::from(form.prefix.is_some())];
    (case.displacement_at.is_some() && *rex & 0xf0 == 0x40).then(|| *rex |= 0b11)?;
    Some(case)
}

fn flags(setting: usize) -> u64 {
    let chosen = CONDITION_FLAGS.iter().enumerate().filter(|(bit, _)| setting >> bit & 1 != 0);
    chosen.map(|(_, flag)| flag).sum()
}

/// `register` goes in the opcode, or in the middle field of the ModRM byte if that is free.
fn encode(form: &Form, register: u8, place: Option<Place>) -> Case {
    let mut case = Case::of(&[]);
    let mut opcode: Vec<u8> = form.opcode_bytes().collect();
    let mut rex = u8::from(form.is_wide) << 3;
    let mut operands = Vec::new();
    if form.operands == Operands::InOpcode {
        *opcode.last_mut().unwrap() += register & 7;
        rex |= register >> 3;
    }
    if let Some(place) = place {
        let middle = form.extension.unwrap_or(register);
        let address = encode_place(place, &mut case.registers);
        operands = address.bytes;
        operands[0] |= (middle & 7) << 3;
        rex |= middle >> 3 << 2 | address.rex;
    }
    case.bytes.extend(matches!(place, Some(Place::ThreadLocal)).then_some(0x64));
    case.bytes.extend(form.prefix);
    case.bytes.extend((rex != 0).then_some(0x40 | rex));
    case.bytes.extend(opcode);
    case.displacement_at = matches!(place, Some(Place::RipRelative)).then(|| case.bytes.len() + 1);
    case.bytes.extend(operands);
    let immediate = match form.operands {
        Operands::Relative => TARGET - (case.bytes.len() + form.immediate_bytes) as u64,
        _ => 0x1122_3344_8566_7785,
    };
    case.bytes.extend(&immediate.to_le_bytes()[..form.immediate_bytes]);
    if let Some(Place::Register(number)) = place
        && matches!(case.instruction().mnemonic(), Mnemonic::Call | Mnemonic::Jmp)
    {
        case.target_register = Some(number);
    }
    case
}

/// A ModRM byte with what follows it, and the REX bits that they need.
struct Address {
    bytes: Vec<u8>,
    rex: u8,
}

/// Sets `registers` so that a memory operand lies in the arena.
fn encode_place(place: Place, registers: &mut [u64; 16]) -> Address {
    let absolute = |address: u64| Address {
        bytes: [0x04, 0x25].into_iter().chain((address as u32).to_le_bytes()).collect(),
        rex: 0,
    };
    match place {
        Place::Register(number) => Address { bytes: vec![0xc0 | number & 7], rex: number >> 3 },
        Place::RipRelative => Address { bytes: vec![0x05, 0, 0, 0, 0], rex: 0 },
        Place::Absolute => absolute(OPERAND),
        Place::ThreadLocal => absolute(OPERAND - FS_BASE),
        Place::Based { base, index, displacement } => {
            const INDEX_VALUE: u64 = 24;
            if let Some(index) = index {
                registers[usize::from(index)] = INDEX_VALUE;
            }
            if base != RSP {
                registers[usize::from(base)] =
                    OPERAND.wrapping_sub(displacement as u64) - index.map_or(0, |_| INDEX_VALUE);
            }
            let (mode, length) = match displacement {
                0 => (0x00, 0),
                -128..=127 => (0x40, 1),
                _ => (0x80, 4),
            };
            let mut bytes = if index.is_some() || base & 7 == RSP {
                vec![mode | 4, (index.unwrap_or(RSP) & 7) << 3 | base & 7]
            } else {
                vec![mode | base & 7]
            };
            bytes.extend(&displacement.to_le_bytes()[..length]);
            Address { bytes, rex: index.unwrap_or(0) >> 3 << 1 | base >> 3 }
        }
    }
}
