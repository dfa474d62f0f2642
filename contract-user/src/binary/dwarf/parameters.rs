//! Where a function finds its arguments on entry, and how wide they are.
//!
//! Optimised code records where each argument is, which also covers functions whose calling
//! convention the compiler changed. Unoptimised code does not, but follows the System V rules.

use contract_common::register;
use gimli::{AttributeValue, Operation};

use super::{
    Dwarf, Entry,
    passing::{Dialect, Passing, is_passed_by_address, passing},
};
use crate::contract::Leaf;

const ARGUMENT_REGISTERS: [u8; 6] =
    [register::RDI, register::RSI, register::RDX, register::RCX, register::R8, register::R9];
/// The same registers, as DWARF numbers them.
const DWARF_NUMBERS: [u16; 6] = [5, 4, 1, 2, 8, 9];
const VECTOR_REGISTERS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word {
    Register(u8),
    /// At this offset from the return address.
    Stack(i32),
    /// The compiler specialised the function for this value.
    Constant(u64),
}

#[derive(Clone, Debug, Default)]
pub struct Parameter {
    /// Empty if the argument cannot be read.
    pub words: Vec<Word>,
    pub leaf: Leaf,
}

#[derive(Debug, Default)]
pub struct Prototype {
    pub parameters: Vec<Parameter>,
    pub result: Leaf,
    /// Where arguments beyond `parameters` go.
    pub rest: Allocator,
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
        if self.is_lost
            || self.integers + integers > ARGUMENT_REGISTERS.len()
            || self.vectors + vectors > VECTOR_REGISTERS
        {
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

impl Dwarf {
    /// `is_clone` says that the function does not follow the calling convention.
    pub fn prototype(&self, address: u64, is_clone: bool) -> gimli::Result<Option<Prototype>> {
        let Some(function) = self.function_at(address)? else { return Ok(None) };
        let root = Entry::new(
            self,
            function.unit.clone(),
            function.unit.entry(function.unit.header.root_offset())?,
        );
        let language =
            root.number(gimli::DW_AT_language).map(|language| gimli::DwLang(language as u16));
        if language == Some(gimli::DW_LANG_Mips_Assembler) {
            return Ok(None);
        }
        let is_rust = language == Some(gimli::DW_LANG_Rust);
        let convention = function.number(gimli::DW_AT_calling_convention);
        let is_usual = [gimli::DW_CC_normal, gimli::DW_CC_program].map(|usual| u64::from(usual.0));
        let is_clone = is_clone || convention.is_some_and(|own| !is_usual.contains(&own));
        let producer = root.text(gimli::DW_AT_producer).unwrap_or_default();
        let dialect = match () {
            () if is_rust => Dialect::Rust,
            () if producer.starts_with("GNU") => Dialect::Gcc,
            () => Dialect::Other,
        };

        let mut prototype = Prototype::default();
        prototype.rest.is_lost = is_clone;
        if let Some(result) = function.value_type() {
            prototype.result = leaf(&result);
            match passing(&result, dialect) {
                // The caller passes the result's address first.
                Passing::Address => drop(prototype.rest.take(1, 0)),
                Passing::Stack { .. } if is_aggregate(&result) => drop(prototype.rest.take(1, 0)),
                Passing::Unknown => prototype.rest.is_lost = true,
                Passing::Stack { .. } | Passing::Registers { .. } => {}
            }
        }
        let concrete = parameters_of(&function);
        let abstract_origin = function.follow(gimli::DW_AT_abstract_origin).filter(|_| is_clone);
        for declared in abstract_origin.as_ref().map_or_else(|| concrete.clone(), parameters_of) {
            let value_type = declared.value_type();
            let rest = &mut prototype.rest;
            let by_convention = match value_type.as_ref().map(|own| passing(own, dialect)) {
                Some(Passing::Registers { integers, vectors }) => rest.take(integers, vectors),
                Some(Passing::Stack { words }) => rest.take_stack(words),
                // With no type, as when it is in a supplementary file, it is as without DWARF.
                Some(Passing::Address) | None => rest.take(1, 0),
                Some(Passing::Unknown) => {
                    rest.is_lost = true;
                    Vec::new()
                }
            };
            let own = concrete.iter().find(|own| own.origins().any(|origin| origin.is(&declared)));
            let recorded = own.and_then(|own| recorded_words(own, address));
            let is_register = |words: &[Word]| matches!(words, [Word::Register(_)]);
            let words = match recorded {
                Some(recorded) if is_clone || is_rust => recorded,
                Some(recorded) if is_register(&recorded) && rest.is_lost => recorded,
                // The function has a convention of its own, or opens by assigning to this one.
                Some(recorded)
                    if is_register(&recorded)
                        && by_convention.len() == 1
                        && recorded != by_convention =>
                {
                    rest.is_lost = true;
                    Vec::new()
                }
                _ => by_convention,
            };
            let leaf = value_type.as_ref().map_or(Leaf::Unknown, leaf);
            prototype.parameters.push(Parameter { words, leaf });
        }
        Ok(Some(prototype))
    }
}

pub(super) fn parameters_of<'a>(function: &Entry<'a>) -> Vec<Entry<'a>> {
    let unpacked = function.children().into_iter().flat_map(|child| match child.tag() {
        gimli::DW_TAG_GNU_formal_parameter_pack => child.children(),
        _ => vec![child],
    });
    unpacked.filter(|child| child.tag() == gimli::DW_TAG_formal_parameter).collect()
}

fn recorded_words(parameter: &Entry, address: u64) -> Option<Vec<Word>> {
    if let Some(constant) = parameter.number(gimli::DW_AT_const_value) {
        return Some(vec![Word::Constant(constant)]);
    }
    let expression = match parameter.raw.attr_value(gimli::DW_AT_location)? {
        AttributeValue::Exprloc(expression) => expression,
        list => {
            let mut list =
                parameter.dwarf.sections.attr_locations(&parameter.unit, list).ok()??;
            std::iter::from_fn(|| list.next().ok()?)
                .find(|entry| (entry.range.begin..entry.range.end).contains(&address))?
                .data
        }
    };
    let mut operations = expression.operations(parameter.unit.encoding());
    let mut words = Vec::new();
    let mut pieces = 0;
    while let Some(operation) = operations.next().ok()? {
        match operation {
            Operation::Register { register } => {
                words.push(Word::Register(
                    ARGUMENT_REGISTERS
                        [DWARF_NUMBERS.iter().position(|&number| number == register.0)?],
                ));
            }
            Operation::UnsignedConstant { value } => words.push(Word::Constant(value)),
            Operation::SignedConstant { value } => {
                words.push(Word::Constant(value.cast_unsigned()))
            }
            Operation::Piece { size_in_bits: 64, .. } if words.len() == pieces + 1 => pieces += 1,
            Operation::StackValue => {}
            _ => return None,
        }
    }
    Some(words).filter(|words| !words.is_empty())
}

pub(super) fn leaf(value_type: &Entry) -> Leaf {
    let bytes =
        value_type.number(gimli::DW_AT_byte_size).filter(|bytes| matches!(bytes, 1 | 2 | 4 | 8));
    let int =
        |signed| bytes.map_or(Leaf::Unknown, |bytes| Leaf::Int { bytes: bytes as u8, signed });
    let encoding = value_type.number(gimli::DW_AT_encoding).or_else(|| {
        let is_enum = value_type.tag() == gimli::DW_TAG_enumeration_type;
        value_type.value_type().filter(|_| is_enum)?.number(gimli::DW_AT_encoding)
    });
    match encoding.map(|encoding| gimli::DwAte(encoding as u8)) {
        Some(gimli::DW_ATE_boolean) => Leaf::Bool,
        Some(gimli::DW_ATE_float | gimli::DW_ATE_complex_float) => Leaf::Float,
        Some(gimli::DW_ATE_signed | gimli::DW_ATE_signed_char) => int(true),
        _ if is_aggregate(value_type) && is_passed_by_address(value_type) => Leaf::POINTER,
        _ => int(false),
    }
}

pub(super) fn is_aggregate(value_type: &Entry) -> bool {
    matches!(
        value_type.tag(),
        gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type
    )
}

pub(super) fn members<'a>(aggregate: &Entry<'a>) -> impl Iterator<Item = (Entry<'a>, Entry<'a>)> {
    aggregate.children().into_iter().filter_map(|member| {
        let is_field = matches!(member.tag(), gimli::DW_TAG_member | gimli::DW_TAG_inheritance)
            && !member.raw.has_attr(gimli::DW_AT_declaration);
        let member_type = member.value_type().filter(|_| is_field)?;
        Some((member, member_type))
    })
}
