//! How the System V rules pass a value of some type.

use super::{
    Entry,
    parameters::{is_aggregate, leaf, members, parameters_of},
};
use crate::contract::Leaf;

/// Bounds the walk through nested members, which may be a cycle in a damaged file.
const MAX_MEMBERS: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dialect {
    Rust,
    Gcc,
    Other,
}

pub(super) enum Passing {
    Registers {
        integers: usize,
        vectors: usize,
    },
    Stack {
        words: usize,
    },
    /// The caller passes the address of a copy.
    Address,
    /// The type is not described well enough to tell.
    Unknown,
}

pub(super) fn passing(value_type: &Entry, dialect: Dialect) -> Passing {
    let is_rust = dialect == Dialect::Rust;
    if value_type.raw.has_attr(gimli::DW_AT_GNU_vector) {
        return Passing::Registers { integers: 0, vectors: 1 };
    }
    // GCC leaves out only classes with virtual functions. Clang may leave out any with a constructor.
    if dialect == Dialect::Other && is_aggregate(value_type) && is_only_declared(value_type) {
        return Passing::Unknown;
    }
    let words = bytes_of(value_type).div_ceil(8) as usize;
    let is_long_double =
        value_type.text(gimli::DW_AT_name).is_some_and(|name| name == "long double");
    if is_aggregate(value_type) && (is_rust && words > 2 || is_passed_by_address(value_type)) {
        return Passing::Address;
    }
    if words > 2 || is_long_double || !is_rust && is_misaligned(value_type, 0, &mut { MAX_MEMBERS })
    {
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

fn is_only_declared(aggregate: &Entry) -> bool {
    let is_string =
        || aggregate.text(gimli::DW_AT_name).is_some_and(|name| name.starts_with("basic_string<"));
    aggregate.raw.has_attr(gimli::DW_AT_declaration) && !is_string()
}

fn bytes_of(value_type: &Entry) -> u64 {
    let is_method_pointer = || {
        value_type.tag() == gimli::DW_TAG_ptr_to_member_type
            && value_type.value_type().is_some_and(|to| to.tag() == gimli::DW_TAG_subroutine_type)
    };
    value_type
        .number(gimli::DW_AT_byte_size)
        .unwrap_or_else(|| if is_method_pointer() { 16 } else { 8 })
}

fn element_of<'a>(array: &Entry<'a>) -> Option<Entry<'a>> {
    array.value_type().filter(|_| array.tag() == gimli::DW_TAG_array_type)
}

/// A packed structure goes in memory if one of its fields is off its natural boundary.
fn is_misaligned(value_type: &Entry, offset: u64, budget: &mut usize) -> bool {
    if !is_aggregate(value_type) {
        let element = element_of(value_type);
        let scalar = element.as_ref().unwrap_or(value_type);
        let is_complex =
            scalar.number(gimli::DW_AT_encoding) == Some(gimli::DW_ATE_complex_float.0.into());
        return !is_aggregate(scalar)
            && scalar.tag() != gimli::DW_TAG_array_type
            && !offset.is_multiple_of((bytes_of(scalar) >> u32::from(is_complex)).clamp(1, 8));
    }
    members(value_type).any(|(member, member_type)| {
        *budget = budget.saturating_sub(1);
        let inner = member.number(gimli::DW_AT_data_member_location).unwrap_or(0);
        *budget > 0
            && !member.raw.has_attr(gimli::DW_AT_bit_size)
            && is_misaligned(&member_type, offset.saturating_add(inner), budget)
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
    let element = element_of(value_type);
    let is_integer = leaf(element.as_ref().unwrap_or(value_type)) != Leaf::Float;
    // An array in so small a type is taken to reach its end.
    let bytes = if element.is_some() { 16 } else { bytes_of(value_type) };
    for (word, start) in holds_integer.iter_mut().zip([0, 8]) {
        if offset < start + 8 && start < offset.saturating_add(bytes) {
            *word = Some(is_integer || *word == Some(true));
        }
    }
}

/// C++ passes an object by address if copying or destroying it runs code.
pub(super) fn is_passed_by_address(aggregate: &Entry) -> bool {
    has_lifetime_code(aggregate, &mut { MAX_MEMBERS })
}

fn has_lifetime_code(aggregate: &Entry, budget: &mut usize) -> bool {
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
            *budget > 0 && is_aggregate(&member_type) && has_lifetime_code(&member_type, budget)
        })
}
