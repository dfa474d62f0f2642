//! Joins a parameter's recorded places with the prologue, to find where the caller put it.

use contract_common::arch::register;
use iced_x86::{Mnemonic, Register};

use super::prologue::{Byte, Bytes, Machine, Prologue};
use crate::{
    Binary,
    arch::convention::ARGUMENT_REGISTERS,
    dwarf::{Address, Described, Dialect, Formal, FrameBase, Spot, Stretch, Word},
    flow::Body,
};

/// In the order of their DWARF numbers.
const REGISTERS: [Register; 16] = {
    use Register::*;
    [RAX, RDX, RCX, RBX, RSI, RDI, RBP, RSP, R8, R9, R10, R11, R12, R13, R14, R15]
};
pub(super) const MICROSOFT_REGISTERS: [u8; 4] =
    [register::RCX, register::RDX, register::R8, register::R9];

/// Where the bytes of a parameter came from.
#[derive(Clone, Debug, Default)]
pub(super) struct Traced {
    bytes: Vec<Byte>,
    /// The bytes are those of the value's address.
    pub(super) is_by_address: bool,
    /// It seemed to come from another parameter's place, so the function opens by assigning to it.
    pub(super) is_discredited: bool,
}

impl Traced {
    /// The leading words that are known whole.
    pub(super) fn words(&self) -> Vec<Word> {
        self.bytes.chunks(8).map_while(whole_word).collect()
    }

    /// Every word that some byte came from.
    pub(super) fn sources(&self) -> impl Iterator<Item = Word> + '_ {
        self.bytes.iter().filter_map(|byte| match byte {
            Byte::Passed { word, .. } => Some(*word),
            _ => None,
        })
    }
}

fn whole_word(bytes: &[Byte]) -> Option<Word> {
    let &Byte::Passed { word, .. } = bytes.first()? else { return None };
    (0..).zip(bytes).all(|(index, byte)| *byte == Byte::Passed { word, index }).then_some(word)
}

/// One for each parameter.
pub(super) fn trace(
    binary: &Binary,
    address: u64,
    body: &Body,
    function: &Described,
) -> Vec<Traced> {
    let prologue = Prologue::new(body.from(address), function.prologue_end);
    let full_frame = match prologue.settled.pointer(Register::RSP) {
        Some(0) => late_frame(binary, address, body),
        settled => settled,
    };
    let tracer = Tracer { function, prologue, full_frame };
    let mut traced: Vec<_> = function.parameters.iter().map(|own| tracer.parameter(own)).collect();
    let [usual, microsoft] =
        [&ARGUMENT_REGISTERS[..], &MICROSOFT_REGISTERS].map(|order| out_of_order(&traced, order));
    let could_be_microsoft = traced
        .iter()
        .flat_map(Traced::sources)
        .all(|word| !matches!(word, Word::Register(register::RDI | register::RSI)));
    for index in if could_be_microsoft && microsoft.len() < usual.len() { microsoft } else { usual }
    {
        traced[index] = Traced { is_discredited: true, ..Traced::default() };
    }
    traced
}

/// Every convention hands out places in order, and optimisers keep that order.
fn out_of_order(traced: &[Traced], order: &[u8]) -> Vec<usize> {
    let rank = |register| order.iter().position(|&own| own == register);
    let clash = |earlier: &Traced, later: &Traced| {
        earlier.sources().any(|first| {
            later.sources().any(|second| match (first, second) {
                (Word::Register(first), Word::Register(second)) => rank(first) >= rank(second),
                (Word::Stack(first), Word::Stack(second)) => first >= second,
                _ => false,
            })
        })
    };
    let is_wrong = |&index: &usize| {
        traced[..index].iter().any(|earlier| clash(earlier, &traced[index]))
            || traced[index + 1..].iter().any(|later| clash(&traced[index], later))
    };
    (0..traced.len()).filter(is_wrong).collect()
}

/// The stack pointer of a function that makes its frame only on the paths that need one. `None` if
/// it also pushes arguments, since the two cannot be told apart.
fn late_frame(binary: &Binary, address: u64, body: &Body) -> Option<i64> {
    use Register::*;
    let mut unsaved = vec![RAX, RBX, RBP, R12, R13, R14, R15];
    for instruction in &body.instructions {
        match (instruction.mnemonic(), instruction.op0_register()) {
            (Mnemonic::Push, pushed) => {
                unsaved.swap_remove(unsaved.iter().position(|&own| own == pushed)?);
            }
            (Mnemonic::Sub, RSP) => unsaved.clear(),
            _ => {}
        }
    }
    let rules = binary.frames().rules(address);
    rules.iter().map(|rule| rule.offset.checked_neg()).min()?
}

struct Tracer<'a> {
    function: &'a Described,
    prologue: Prologue<'a>,
    /// The stack pointer once the frame is made.
    full_frame: Option<i64>,
}

enum Found {
    Value(Bytes),
    Address(Bytes),
}

impl Tracer<'_> {
    /// Each byte is taken from the first place recorded for it. Later ones may hold a new value.
    fn parameter(&self, formal: &Formal) -> Traced {
        let mut bytes: Vec<Option<Byte>> = vec![None; formal.bytes.min(16) as usize];
        for stretch in &formal.stretches {
            if !bytes.contains(&None) {
                break;
            }
            let machine = match stretch.from {
                Some(from) => self.prologue.at(from),
                None => Some(self.prologue.settled.clone()),
            };
            let Some(machine) = machine else { continue };
            let mut start = 0usize;
            for piece in &stretch.pieces {
                let length = piece.bytes.unwrap_or(16).min(16) as usize;
                match self.find(piece.spot, stretch, &machine) {
                    Some(Found::Address(address))
                        if piece.bytes.is_none() && bytes.iter().all(Option::is_none) =>
                    {
                        let bytes = address[..8].to_vec();
                        return Traced { bytes, is_by_address: true, is_discredited: false };
                    }
                    Some(found) => {
                        let value =
                            if let Found::Value(value) = found { value } else { Bytes::default() };
                        for (byte, found) in bytes.iter_mut().skip(start).zip(&value[..length]) {
                            byte.get_or_insert(*found);
                        }
                    }
                    None => {}
                }
                start += length;
            }
        }
        // On the stack, LLVM may give the place of a value's address as that of the value.
        if formal.is_by_address {
            return Traced::default();
        }

        Traced {
            bytes: bytes.into_iter().map(Option::unwrap_or_default).collect(),
            ..Traced::default()
        }
    }

    fn find(&self, spot: Spot, stretch: &Stretch, machine: &Machine) -> Option<Found> {
        let in_register = |machine: &Machine, number: u16| {
            REGISTERS.get(usize::from(number)).map(|&own| machine.register(own)).unwrap_or_default()
        };
        let in_memory = |address: Address| {
            let offset = self.base(address.register, machine)?.wrapping_add(address.offset);
            let is_home = stretch.from.is_none_or(|from| self.prologue.is_before_body(from));
            Some(if is_home { self.prologue.first_in(offset) } else { machine.load(offset) })
        };
        Some(match spot {
            Spot::Missing => return None,
            Spot::Register(number) => Found::Value(in_register(machine, number)),
            Spot::RegisterOnEntry(number) => {
                Found::Value(in_register(&Machine::on_entry(), number))
            }
            Spot::Memory(address) => match (in_memory(address), address) {
                (Some(bytes), _) => Found::Value(bytes),
                (None, Address { register: Some(number), offset: 0 }) => {
                    Found::Address(in_register(machine, number))
                }
                (None, _) => Found::Value(Bytes::default()),
            },
            Spot::Behind(address) => Found::Address(in_memory(address).unwrap_or_default()),
            Spot::Constant(_) | Spot::Computed => Found::Value(Bytes::default()),
        })
    }

    /// The stack offset that a register, or else the frame base, stands for.
    fn base(&self, number: Option<u16>, machine: &Machine) -> Option<i64> {
        let number = match (number, self.function.frame_base) {
            (Some(number), _) | (None, Some(FrameBase::Register(number))) => number,
            (None, Some(FrameBase::CallersStack(offset))) => return offset.checked_add(8),
            (None, None) => return None,
        };
        let is_frame_base = self.function.frame_base == Some(FrameBase::Register(number));
        // LLVM counts from the finished frame, even at instructions that come before it is made.
        match *REGISTERS.get(usize::from(number))? {
            register if self.function.dialect == Dialect::Gcc => machine.pointer(register),
            Register::RSP => self.full_frame,
            Register::RBP if is_frame_base => Some(-8),
            register => machine.pointer(register),
        }
    }
}
