//! Where the debug information says that a parameter lives, as plain data.

use gimli::{AttributeValue, Expression, Operation};

use super::{Entry, Reader};

/// A parameter's first places are all that matter, and a damaged list may be endless.
const MAX_STRETCHES: usize = 64;

/// Where a value is, from some instruction on.
#[derive(Clone, Debug)]
pub(crate) struct Stretch {
    /// `None` for the one place that stands for the whole function, once its prologue has run.
    pub(crate) from: Option<u64>,
    pub(crate) pieces: Vec<Piece>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    /// `None` if this is the whole value.
    pub(crate) bytes: Option<u64>,
    pub(crate) spot: Spot,
}

/// Registers have their DWARF numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Spot {
    /// Nothing is said of this piece.
    Missing,
    Register(u16),
    /// What the register held when the function began.
    RegisterOnEntry(u16),
    Memory(Address),
    /// In memory whose address is stored here.
    Behind(Address),
    Constant(u64),
    /// Worked out from other values.
    Computed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Address {
    /// `None` is the function's frame base.
    pub(crate) register: Option<u16>,
    pub(crate) offset: i64,
}

/// The places of `parameter`, in the function that starts at `start`.
pub(super) fn stretches(parameter: &Entry, start: u64) -> Vec<Stretch> {
    if let Some(constant) = parameter.number(gimli::DW_AT_const_value) {
        let pieces = vec![Piece { bytes: None, spot: Spot::Constant(constant) }];
        return vec![Stretch { from: None, pieces }];
    }
    let stretch = |from, expression| Stretch { from, pieces: pieces(parameter, expression) };
    match parameter.raw.attr_value(gimli::DW_AT_location) {
        None => Vec::new(),
        Some(AttributeValue::Exprloc(expression)) => vec![stretch(None, expression)],
        Some(AttributeValue::Block(block)) => vec![stretch(None, Expression(block))],
        Some(list) => {
            let list = parameter.dwarf.sections.attr_locations(&parameter.unit, list);
            let Ok(Some(mut list)) = list else { return Vec::new() };
            let entries = std::iter::from_fn(|| list.next().ok()?).take(MAX_STRETCHES);
            entries
                .filter(|entry| entry.range.end > start)
                .map(|entry| stretch(Some(entry.range.begin.max(start)), entry.data))
                .collect()
        }
    }
}

fn pieces(parameter: &Entry, expression: Expression<Reader>) -> Vec<Piece> {
    let mut operations = expression.operations(parameter.unit.encoding());
    let (mut pieces, mut pending) = (Vec::new(), Vec::new());
    loop {
        match operations.next() {
            Ok(Some(Operation::Piece { size_in_bits, bit_offset: None })) => {
                pieces
                    .push(Piece { bytes: Some(size_in_bits / 8), spot: spot(parameter, &pending) });
                pending.clear();
            }
            Ok(Some(operation)) => pending.push(operation),
            Ok(None) if pending.is_empty() => return pieces,
            Ok(None) if pieces.is_empty() => {
                return vec![Piece { bytes: None, spot: spot(parameter, &pending) }];
            }
            _ => return vec![Piece { bytes: None, spot: Spot::Computed }],
        }
    }
}

fn spot(parameter: &Entry, operations: &[Operation<Reader>]) -> Spot {
    use Operation::{Deref, StackValue};
    let Some((first, rest)) = operations.split_first() else { return Spot::Missing };
    let address = match *first {
        Operation::RegisterOffset { register, offset, .. } => {
            Some(Address { register: Some(register.0), offset })
        }
        Operation::FrameOffset { offset } => Some(Address { register: None, offset }),
        _ => None,
    };
    match (first, address, rest) {
        (Operation::Register { register }, _, []) => Spot::Register(register.0),
        (&Operation::UnsignedConstant { value }, _, [StackValue]) => Spot::Constant(value),
        (Operation::SignedConstant { value }, _, [StackValue]) => {
            Spot::Constant(value.cast_unsigned())
        }
        (Operation::EntryValue { expression }, _, [StackValue]) => {
            match Expression(expression.clone()).operations(parameter.unit.encoding()).next() {
                Ok(Some(Operation::Register { register })) => Spot::RegisterOnEntry(register.0),
                _ => Spot::Computed,
            }
        }
        (_, Some(address), []) => Spot::Memory(address),
        (_, Some(address), [Deref { .. }]) => Spot::Behind(address),
        (_, Some(address), [Deref { .. }, steps @ .., StackValue]) if only_resize(steps) => {
            Spot::Memory(address)
        }
        (_, Some(Address { register: Some(register), offset: 0 }), [steps @ .., StackValue])
            if only_resize(steps) =>
        {
            Spot::Register(register)
        }
        _ => Spot::Computed,
    }
}

/// LLVM describes a `bool` or another narrow value as a wider one with its upper bits masked off.
fn only_resize(steps: &[Operation<Reader>]) -> bool {
    steps.iter().all(|step| {
        matches!(
            step,
            Operation::And
                | Operation::Convert { .. }
                | Operation::UnsignedConstant { value: 1 | 0xff | 0xffff | 0xffff_ffff }
        )
    })
}

pub(super) fn frame_base(function: &Entry) -> Option<FrameBase> {
    let expression = function.raw.attr_value(gimli::DW_AT_frame_base)?.exprloc_value()?;
    let mut operations = expression.operations(function.unit.encoding());
    let operations: Vec<_> = std::iter::from_fn(|| operations.next().ok()?).collect();
    match operations[..] {
        [Operation::CallFrameCFA] => Some(FrameBase::CallersStack(0)),
        [Operation::CallFrameCFA, Operation::SignedConstant { value }, Operation::Plus] => {
            Some(FrameBase::CallersStack(value))
        }
        [Operation::Register { register }] => Some(FrameBase::Register(register.0)),
        _ => None,
    }
}

/// What a function's variables are placed relative to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FrameBase {
    /// This far from the stack pointer before the call.
    CallersStack(i64),
    Register(u16),
}
