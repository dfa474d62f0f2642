//! Where a function finds its arguments on entry, and how wide they are.
//!
//! Optimised code records where each argument is, which also covers functions whose calling
//! convention the compiler changed. Unoptimised code does not, but follows the System V rules.

use contract_common::register;
use gimli::{AttributeValue, Operation};

use super::{Dwarf, Entry};
use crate::contract::Leaf;

const ARGUMENT_REGISTERS: [u8; 6] =
    [register::RDI, register::RSI, register::RDX, register::RCX, register::R8, register::R9];
/// The same registers, as DWARF numbers them.
const DWARF_NUMBERS: [u16; 6] = [5, 4, 1, 2, 8, 9];
const VECTOR_REGISTERS: usize = 8;
/// Bounds the walk through nested members, which may be a cycle in a damaged file.
const MAX_MEMBERS: usize = 256;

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
}

impl Allocator {
    /// The integer words of an argument that wants so many registers of each kind.
    pub fn take(&mut self, integers: usize, vectors: usize) -> Vec<Word> {
        if self.integers + integers > ARGUMENT_REGISTERS.len()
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
        (first..=self.stack_words).take(2).map(|word| Word::Stack(word * 8)).collect()
    }
}

enum Passing {
    Registers {
        integers: usize,
        vectors: usize,
    },
    Stack {
        words: usize,
    },
    /// The caller passes the address of a copy.
    Address,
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
        let is_clone = is_clone
            || function.number(gimli::DW_AT_calling_convention)
                == Some(gimli::DW_CC_nocall.0.into());

        let mut prototype = Prototype::default();
        if let Some(result) = function.value_type() {
            prototype.result = leaf(&result);
            if matches!(passing(&result, is_rust), Passing::Address | Passing::Stack { words: 3.. })
            {
                // The caller passes the result's address first.
                prototype.rest.take(1, 0);
            }
        }
        let concrete = parameters_of(&function);
        let abstract_origin = function.follow(gimli::DW_AT_abstract_origin).filter(|_| is_clone);
        for declared in abstract_origin.as_ref().map_or_else(|| concrete.clone(), parameters_of) {
            let value_type = declared.value_type();
            let by_convention =
                match value_type.as_ref().map(|value_type| passing(value_type, is_rust)) {
                    Some(Passing::Registers { integers, vectors }) => {
                        prototype.rest.take(integers, vectors)
                    }
                    Some(Passing::Stack { words }) => prototype.rest.take_stack(words),
                    Some(Passing::Address) | None => prototype.rest.take(1, 0),
                };
            let own = concrete.iter().find(|own| own.origins().any(|origin| origin.is(&declared)));
            let recorded =
                own.filter(|_| is_clone || is_rust).and_then(|own| recorded_words(own, address));
            prototype.parameters.push(Parameter {
                words: recorded.unwrap_or(if is_clone { Vec::new() } else { by_convention }),
                leaf: value_type.as_ref().map_or(Leaf::Unknown, leaf),
            });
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
        _ if is_aggregate(value_type) && is_passed_by_address(value_type, &mut { MAX_MEMBERS }) => {
            Leaf::POINTER
        }
        _ => int(false),
    }
}

pub(super) fn is_aggregate(value_type: &Entry) -> bool {
    matches!(
        value_type.tag(),
        gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type
    )
}

fn passing(value_type: &Entry, is_rust: bool) -> Passing {
    let words = value_type.number(gimli::DW_AT_byte_size).unwrap_or(8).div_ceil(8) as usize;
    let is_long_double =
        value_type.text(gimli::DW_AT_name).is_some_and(|name| name == "long double");
    if is_aggregate(value_type)
        && (is_rust && words > 2 || is_passed_by_address(value_type, &mut { MAX_MEMBERS }))
    {
        return Passing::Address;
    }
    if words > 2 || is_long_double {
        return Passing::Stack { words };
    }
    // Each word goes in a vector register if it holds only floats, and nowhere if it is empty.
    let mut holds_integer = [None; 2];
    mark_words(value_type, 0, &mut holds_integer, &mut { MAX_MEMBERS });
    if is_rust && holds_integer == [None; 2] {
        return Passing::Registers { integers: words, vectors: 0 };
    }
    let count =
        |wanted| holds_integer.iter().take(words).filter(|&&word| word == Some(wanted)).count();
    Passing::Registers { integers: count(true), vectors: count(false) }
}

pub(super) fn members<'a>(aggregate: &Entry<'a>) -> impl Iterator<Item = (Entry<'a>, Entry<'a>)> {
    aggregate.children().into_iter().filter_map(|member| {
        let is_field = matches!(member.tag(), gimli::DW_TAG_member | gimli::DW_TAG_inheritance)
            && !member.raw.has_attr(gimli::DW_AT_declaration);
        let member_type = member.value_type().filter(|_| is_field)?;
        Some((member, member_type))
    })
}

fn mark_words(
    value_type: &Entry,
    offset: u64,
    holds_integer: &mut [Option<bool>; 2],
    budget: &mut usize,
) {
    if is_aggregate(value_type) {
        for (member, member_type) in members(value_type) {
            let Some(left) = budget.checked_sub(1) else { return };
            *budget = left;
            let bit_field = || Some(member.number(gimli::DW_AT_data_bit_offset)? / 8);
            let inner =
                member.number(gimli::DW_AT_data_member_location).or_else(bit_field).unwrap_or(0);
            mark_words(&member_type, offset.saturating_add(inner), holds_integer, budget);
        }
        return;
    }
    let element = value_type.value_type().filter(|_| value_type.tag() == gimli::DW_TAG_array_type);
    let is_integer = leaf(element.as_ref().unwrap_or(value_type)) != Leaf::Float;
    // An array in so small a type is taken to reach its end.
    let bytes =
        if element.is_some() { 16 } else { value_type.number(gimli::DW_AT_byte_size).unwrap_or(8) };
    for (word, start) in holds_integer.iter_mut().zip([0, 8]) {
        if offset < start + 8 && start < offset.saturating_add(bytes) {
            *word = Some(is_integer || *word == Some(true));
        }
    }
}

/// C++ passes an object by address if copying or destroying it runs code.
fn is_passed_by_address(aggregate: &Entry, budget: &mut usize) -> bool {
    if let Some(convention) = aggregate.number(gimli::DW_AT_calling_convention) {
        return convention == u64::from(gimli::DW_CC_pass_by_reference.0);
    }
    let own_name = aggregate.text(gimli::DW_AT_name).unwrap_or_default();
    let runs_code = |method: &Entry| {
        let name = method.text(gimli::DW_AT_name).unwrap_or_default();
        let copies = || {
            let source = parameters_of(method).get(1).and_then(Entry::value_type);
            source
                .and_then(|reference| reference.value_type())
                .is_some_and(|copied| copied.is(aggregate))
                && own_name.split('<').next() == Some(&name)
        };
        let is_written = ![gimli::DW_AT_artificial, gimli::DW_AT_defaulted, gimli::DW_AT_deleted]
            .iter()
            .any(|&flag| method.raw.has_attr(flag));
        method.raw.has_attr(gimli::DW_AT_virtuality)
            || is_written && (name.starts_with('~') || copies())
    };
    aggregate.raw.has_attr(gimli::DW_AT_declaration)
        || aggregate
            .children()
            .iter()
            .any(|child| child.tag() == gimli::DW_TAG_subprogram && runs_code(child))
        || members(aggregate).any(|(_, member_type)| {
            *budget = budget.saturating_sub(1);
            *budget > 0 && is_aggregate(&member_type) && is_passed_by_address(&member_type, budget)
        })
}
