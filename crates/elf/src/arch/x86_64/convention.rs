//! The System V calling convention: which registers and stack words a value of some type takes.

pub(crate) use contract_common::arch::ARGUMENTS as ARGUMENT_REGISTERS;

use crate::dwarf::{
    Dialect, Entry, Returned, Route, Shape, Word, is_aggregate,
    passing::{
        Class, Passing, Scalar, bytes_of, holds_float, is_one_integer, is_only_declared,
        is_passed_by_address, scalars,
    },
};

/// The registers of [`ARGUMENT_REGISTERS`], as DWARF numbers them.
const DWARF_NUMBERS: [u16; 6] = [5, 4, 1, 2, 8, 9];
const VECTOR_REGISTERS: usize = 8;

/// The argument register that has this DWARF number, if one does.
pub(crate) fn argument_register(dwarf_number: u16) -> Option<u8> {
    DWARF_NUMBERS.iter().position(|&own| own == dwarf_number).map(|at| ARGUMENT_REGISTERS[at])
}

/// Hands out argument registers, and then stack slots.
#[derive(Clone, Debug, Default)]
pub struct Allocator {
    integers: usize,
    vectors: usize,
    stack_words: i32,
    /// An earlier argument took an unknown number of places, so no later one can be placed.
    is_lost: bool,
}

impl Allocator {
    /// The integer words of an argument that wants so many registers of each kind.
    pub fn take(&mut self, integers: usize, vectors: usize) -> Vec<Word> {
        if self.is_lost || !self.has_room(integers, vectors) {
            return self.take_stack(integers + vectors).into_iter().take(integers).collect();
        }
        self.vectors += vectors;
        self.integers += integers;
        ARGUMENT_REGISTERS[self.integers - integers..self.integers]
            .iter()
            .copied()
            .map(Word::Register)
            .collect()
    }

    /// Gives up on every later argument.
    pub(crate) fn lose(&mut self) {
        self.is_lost = true;
    }

    /// The integer words of the next argument; `None` if its place cannot be told.
    pub(crate) fn pass(&mut self, way: Passing) -> Option<Vec<Word>> {
        let words = match way {
            Passing::Address => self.take(1, 0),
            Passing::Registers { integers, vectors, alignment } => {
                if !self.has_room(integers, vectors) {
                    self.align_stack(alignment);
                }
                self.take(integers, vectors)
            }
            Passing::Stack { words, alignment } => {
                self.align_stack(alignment);
                self.take_stack(words)
            }
            Passing::Unknown => {
                self.lose();
                Vec::new()
            }
        };
        (!self.is_lost).then_some(words)
    }

    fn has_room(&self, integers: usize, vectors: usize) -> bool {
        self.integers + integers <= ARGUMENT_REGISTERS.len()
            && self.vectors + vectors <= VECTOR_REGISTERS
    }

    fn align_stack(&mut self, alignment: Option<u64>) {
        let Some(bytes) = alignment else { return self.lose() };
        let words = (bytes / 8).clamp(1, 512) as u32;
        self.stack_words = self.stack_words.cast_unsigned().next_multiple_of(words).cast_signed();
    }

    fn take_stack(&mut self, words: usize) -> Vec<Word> {
        const MAX_WORDS: usize = 1 << 20;
        let first = self.stack_words + 1;
        self.stack_words = (self.stack_words + words.min(MAX_WORDS) as i32).min(MAX_WORDS as i32);
        (first..=self.stack_words)
            .take(if self.is_lost { 0 } else { 2 })
            .map(|word| Word::Stack(word * 8))
            .collect()
    }
}

/// How a value of this type is passed.
pub(crate) fn passing(value_type: &Entry, dialect: Dialect) -> Passing {
    // GCC leaves out only classes with virtual functions. Clang may leave out any with a constructor.
    if dialect == Dialect::Other && is_aggregate(value_type) && is_only_declared(value_type) {
        return Passing::Unknown;
    }
    let words = bytes_of(value_type).div_ceil(8) as usize;
    let is_large_in_rust = dialect == Dialect::Rust && words > 2;
    if is_large_in_rust || is_aggregate(value_type) && is_passed_by_address(value_type) {
        return Passing::Address;
    }
    let Some(scalars) = scalars(value_type) else {
        return if words > 2 {
            Passing::Stack { words, alignment: None }
        } else {
            Passing::Unknown
        };
    };
    let natural = scalars.iter().map(|scalar| scalar.alignment).max().unwrap_or(1);
    // Before version 18, Clang aligns a 128-bit integer to 8 bytes, and may split it.
    let is_disputed = dialect != Dialect::Gcc && !is_aggregate(value_type) && words == 2;
    let alignment = Some(value_type.number(gimli::DW_AT_alignment).unwrap_or(natural))
        .filter(|_| !is_disputed || is_only_x87(value_type));
    let has = |class| scalars.iter().any(|scalar| scalar.class == class);
    match &scalars[..] {
        [Scalar { class: Class::Vector, bytes: 8 | 16, .. }] if words <= 2 => {
            return Passing::Registers { integers: 0, vectors: 1, alignment };
        }
        // Wider vectors go in registers only with AVX, and mixtures have rules of their own.
        _ if has(Class::Vector) && words <= 8 => return Passing::Unknown,
        [_, _, ..] if has(Class::LongDouble) && words <= 2 => return Passing::Unknown,
        _ => {}
    }
    // A packed structure goes in memory if one of its fields is off its natural boundary.
    let is_misaligned =
        scalars.iter().any(|scalar| !scalar.offset.is_multiple_of(scalar.alignment));
    if words > 2 || has(Class::LongDouble) || is_misaligned && dialect != Dialect::Rust {
        return Passing::Stack {
            words,
            alignment: alignment.filter(|_| !is_misaligned || natural <= 8),
        };
    }
    // Each word goes in a vector register if it holds only floats, and nowhere if it is empty.
    let class_of = |start: u64| {
        let inside = scalars.iter().filter(|scalar| {
            scalar.offset < start + 8 && start < scalar.offset.saturating_add(scalar.bytes)
        });
        inside.map(|scalar| scalar.class).min_by_key(|&class| class != Class::Integer)
    };
    let count = |class| [0, 8].into_iter().filter(|&start| class_of(start) == Some(class)).count();
    Passing::Registers { integers: count(Class::Integer), vectors: count(Class::Float), alignment }
}

/// Such a result comes back on the floating-point stack, even inside a structure.
fn is_only_x87(value_type: &Entry) -> bool {
    matches!(
        scalars(value_type).as_deref(),
        Some([Scalar { class: Class::LongDouble, bytes: 16, .. }])
    ) && bytes_of(value_type) == 16
}

/// How a result of this type comes back. A hidden pointer takes its register from `rest`.
pub(crate) fn returned(
    result: &Entry,
    shape: Shape,
    dialect: Dialect,
    rest: &mut Allocator,
) -> Returned {
    let way = passing(result, dialect);
    let route = match way {
        Passing::Address => Route::HiddenPointer,
        Passing::Stack { .. } if is_aggregate(result) && !is_only_x87(result) => {
            Route::HiddenPointer
        }
        Passing::Registers { integers: 1.., .. } => Route::Registers,
        _ => Route::Elsewhere,
    };
    if route == Route::HiddenPointer {
        rest.take(1, 0);
    } else if matches!(way, Passing::Unknown) {
        rest.lose();
    }
    let is_large_object = is_aggregate(result)
        && (matches!(way, Passing::Address) || !matches!(bytes_of(result), 1 | 2 | 4 | 8));
    let is_plain = !is_aggregate(result) && result.tag() != gimli::DW_TAG_array_type
        || matches!(shape, Shape::Text | Shape::WidePointer)
        || is_one_integer(result);
    match route {
        // Rust may split even a small structure over two registers.
        Route::Registers if dialect == Dialect::Rust && !is_plain => {
            let starts_with_float =
                matches!(way, Passing::Registers { vectors: 1.., .. }) || holds_float(result);
            let route = if starts_with_float { Route::Elsewhere } else { Route::Either };
            Returned { shape: Shape::Compound, route, is_large_object }
        }
        _ => Returned { shape, route, is_large_object },
    }
}
