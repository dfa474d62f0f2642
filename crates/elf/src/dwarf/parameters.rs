//! The places and types of parameters, by the debug information alone.

use contractmon_core::contract::Leaf;

use super::{
    Dwarf, Entry, Formal, Shape, Spot,
    passing::{Dialect, is_passed_by_address},
};
use crate::arch::convention::{self, Allocator};

/// Where one word of a value is when its function starts, or returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word {
    /// In this register, as probe specs number it.
    Register(u8),
    /// At this offset from the return address.
    Stack(i32),
    /// The compiler specialised the function for this value.
    Constant(u64),
}

/// Where one parameter is, and what it holds.
#[derive(Clone, Debug, Default)]
pub struct Parameter {
    /// Empty if the argument cannot be read.
    pub words: Vec<Word>,
    /// Its type.
    pub leaf: Leaf,
}

/// A function's parameters and result.
#[derive(Debug, Default)]
pub struct Prototype {
    /// In the order of the source.
    pub parameters: Vec<Parameter>,
    /// The type of its result.
    pub result: Leaf,
    /// Where arguments beyond `parameters` go.
    pub rest: Allocator,
}

impl Dwarf {
    /// Places parameters by the debug information alone. [`crate::arguments::place`] reads
    /// the code too, and is surer.
    ///
    /// `is_clone` says that the function does not follow the calling convention.
    pub fn prototype(&self, address: u64, is_clone: bool) -> gimli::Result<Option<Prototype>> {
        let Some(function) = self.describe(address, is_clone)? else { return Ok(None) };
        let mut rest = function.rest;
        let mut is_contradicted = false;
        let parameters = function.parameters.iter().map(|formal| {
            let by_convention = formal.by_convention.clone().filter(|_| !is_contradicted);
            let is_free =
                is_clone || function.has_own_convention || function.dialect == Dialect::Rust;
            let words = match (recorded_words(formal, address), by_convention) {
                (Some(recorded), _) if is_free => recorded,
                (Some(recorded), None) if matches!(recorded[..], [Word::Register(_)]) => recorded,
                // The function has a convention of its own, or opens by assigning to this one.
                (Some(recorded), Some(usual))
                    if matches!(recorded[..], [Word::Register(_)])
                        && usual.len() == 1
                        && recorded != usual =>
                {
                    is_contradicted = true;
                    Vec::new()
                }
                (_, usual) => usual.unwrap_or_default(),
            };
            let leaf = if formal.is_by_address { Leaf::POINTER } else { leaf_of(formal.shape) };
            Parameter { words, leaf }
        });
        let parameters = parameters.collect();
        if is_contradicted {
            rest.lose();
        }
        let result = function.result.map_or(Leaf::Unknown, |result| leaf_of(result.shape));
        Ok(Some(Prototype { parameters, result, rest }))
    }
}

fn leaf_of(shape: Shape) -> Leaf {
    match shape {
        Shape::Number(leaf) => leaf,
        Shape::Float => Leaf::Float,
        Shape::Text | Shape::WidePointer | Shape::Compound => Leaf::Unknown,
    }
}

pub(super) fn parameters_of<'a>(function: &Entry<'a>) -> Vec<Entry<'a>> {
    let unpacked = function.children().into_iter().flat_map(|child| match child.tag() {
        gimli::DW_TAG_GNU_formal_parameter_pack => child.children(),
        _ => vec![child],
    });
    unpacked.filter(|child| child.tag() == gimli::DW_TAG_formal_parameter).collect()
}

fn recorded_words(formal: &Formal, address: u64) -> Option<Vec<Word>> {
    let stretch =
        formal.stretches.iter().find(|stretch| stretch.from.is_none_or(|from| from == address))?;
    let words = stretch.pieces.iter().map(|piece| match piece.spot {
        _ if piece.bytes.is_some_and(|bytes| bytes != 8) => None,
        Spot::Register(number) => convention::argument_register(number).map(Word::Register),
        Spot::Constant(constant) => Some(Word::Constant(constant)),
        _ => None,
    });
    words.collect::<Option<Vec<_>>>().filter(|words| !words.is_empty())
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

pub(crate) fn is_aggregate(value_type: &Entry) -> bool {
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
