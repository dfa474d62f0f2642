//! What the debug information says of one function's parameters and result.

use contractmon_core::contract::Leaf;

use super::{
    Allocator, Detached, Dwarf, Entry, Word,
    location::{self, FrameBase, Stretch},
    parameters::{is_aggregate, leaf, parameters_of},
    passing::{self, Dialect, Passing},
};
use crate::arch::convention::{passing, returned};

/// A function as its debug information describes it.
pub(crate) struct Described {
    /// Its entry, whose type is the result's.
    pub(crate) entry: Detached,
    pub(crate) dialect: Dialect,
    /// It is marked as having a calling convention other than the platform's.
    pub(crate) has_own_convention: bool,
    pub(crate) frame_base: Option<FrameBase>,
    /// The first instruction of its body, by the line table.
    pub(crate) prologue_end: u64,
    pub(crate) parameters: Vec<Formal>,
    /// `None` is `void`.
    pub(crate) result: Option<Returned>,
    /// Where the calling convention puts arguments beyond `parameters`.
    pub(crate) rest: Allocator,
    /// Where it puts the first.
    first: Allocator,
    /// It is unoptimised Clang code, whose list of parameters may have gaps.
    pub(crate) may_omit_parameters: bool,
}

impl Described {
    /// Adds a parameter that is passed by address, and of which nothing else is known.
    pub(crate) fn insert_omitted(&mut self, position: usize) {
        let omitted = Formal {
            entry: None,
            shape: Shape::Compound,
            bytes: 8,
            stretches: Vec::new(),
            by_convention: None,
            is_by_address: true,
            is_artificial: false,
            way: Passing::Address,
        };
        self.parameters.insert(position, omitted);
        self.rest = self.first.clone();
        for formal in &mut self.parameters {
            formal.by_convention = self.rest.pass(formal.way);
        }
    }
}

pub(crate) struct Formal {
    /// `None` if the debug information leaves it out.
    pub(crate) entry: Option<Detached>,
    pub(crate) shape: Shape,
    pub(crate) bytes: u64,
    pub(crate) stretches: Vec<Stretch>,
    /// Its integer words by the calling convention; `None` if that cannot be applied.
    pub(crate) by_convention: Option<Vec<Word>>,
    /// By that convention, the word is the address of a copy.
    pub(crate) is_by_address: bool,
    /// The source does not declare it, as with `this`.
    pub(crate) is_artificial: bool,
    way: Passing,
}

pub(crate) struct Returned {
    pub(crate) shape: Shape,
    pub(crate) route: Route,
    /// Microsoft's convention would return it through a hidden pointer.
    pub(crate) is_large_object: bool,
}

/// How a result gets back to the caller.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Route {
    /// In the result registers.
    Registers,
    /// In memory whose address the caller passes first.
    HiddenPointer,
    /// Either of those: Rust promises neither for a compound value.
    Either,
    /// In other registers, or by a way that the type does not show.
    Elsewhere,
}

/// What a value of some type can be compared as.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shape {
    /// One number, of up to eight bytes.
    Number(Leaf),
    Float,
    /// Rust's `&str`.
    Text,
    /// Rust's pointer to a slice or a trait object, whose first word is the address.
    WidePointer,
    /// Anything else. No one word stands for it.
    Compound,
}

impl Dwarf {
    /// `is_clone` says that the compiler specialised the function, and may have left parameters out.
    pub(crate) fn describe(
        &self,
        address: u64,
        is_clone: bool,
    ) -> gimli::Result<Option<Described>> {
        let Some(function) = self.function_at(address)? else { return Ok(None) };
        let root = function.unit.entry(function.unit.header.root_offset())?;
        let Some(dialect) = Dialect::of(&Entry::new(self, function.unit.clone(), root)) else {
            return Ok(None);
        };
        let is_usual = [gimli::DW_CC_normal, gimli::DW_CC_program].map(|usual| u64::from(usual.0));
        let has_own_convention = function
            .number(gimli::DW_AT_calling_convention)
            .is_some_and(|own| !is_usual.contains(&own));

        let mut rest = Allocator::default();
        if is_clone || has_own_convention {
            rest.lose();
        }
        let result = match function.value_type() {
            Some(result) => Some(returned(&result, shape(&result, dialect), dialect, &mut rest)),
            // The type is in a supplementary file.
            None if names_a_lost_type(&function) => Some(Returned {
                shape: Shape::Number(Leaf::Unknown),
                route: Route::Registers,
                is_large_object: false,
            }),
            None => None,
        };
        let first = rest.clone();
        let concrete = parameters_of(&function);
        // GCC's abstract constructors have parameters that the real ones do not take.
        let origin = function
            .follow(gimli::DW_AT_abstract_origin)
            .filter(|_| is_clone || has_own_convention || dialect != Dialect::Gcc);
        let declared = origin.as_ref().map_or_else(|| concrete.clone(), parameters_of);
        let parameters = declared.iter().map(|declared| {
            let value_type = declared.value_type();
            let own = concrete.iter().find(|own| own.origins().any(|origin| origin.is(declared)));
            // With no type, as when it is in a supplementary file, it is taken for one word.
            let way = value_type.as_ref().map_or(Passing::WORD, |own| passing(own, dialect));
            Formal {
                entry: Some(declared.detach()),
                shape: value_type
                    .as_ref()
                    .map_or(Shape::Number(Leaf::Unknown), |own| shape(own, dialect)),
                bytes: match way {
                    // An empty class has a size, but nothing of it is passed.
                    Passing::Registers { integers: 0, vectors: 0, .. } => 0,
                    _ => value_type.as_ref().map_or(8, passing::bytes_of),
                },
                is_artificial: declared
                    .origins()
                    .any(|own| own.raw.has_attr(gimli::DW_AT_artificial)),
                way,
                stretches: own.map_or_else(Vec::new, |own| location::stretches(own, address)),
                is_by_address: matches!(way, Passing::Address),
                by_convention: rest.pass(way),
            }
        });
        let parameters: Vec<_> = parameters.collect();
        let is_optimised = [gimli::DW_AT_call_all_calls, gimli::DW_AT_GNU_all_call_sites]
            .iter()
            .any(|&mark| function.raw.has_attr(mark))
            || parameters.iter().any(|own| own.bytes > 0 && own.stretches.is_empty());
        Ok(Some(Described {
            entry: function.detach(),
            first,
            may_omit_parameters: dialect == Dialect::Other && !is_optimised,
            dialect,
            has_own_convention,
            frame_base: location::frame_base(&function),
            prologue_end: prologue_end(&function, address).unwrap_or(address),
            parameters,
            result,
            rest,
        }))
    }
}

fn names_a_lost_type(function: &Entry) -> bool {
    function.origins().any(|entry| {
        entry.raw.has_attr(gimli::DW_AT_type) && entry.follow(gimli::DW_AT_type).is_none()
    })
}

fn shape(value_type: &Entry, dialect: Dialect) -> Shape {
    let bytes = passing::bytes_of(value_type);
    if dialect == Dialect::Rust && is_aggregate(value_type) && bytes == 16 {
        let name = value_type.text(gimli::DW_AT_name).unwrap_or_default();
        if name == "&str" || name == "&mut str" {
            return Shape::Text;
        }
        if name.starts_with(['&', '*']) {
            return Shape::WidePointer;
        }
    }
    let is_one_word = matches!(bytes, 1 | 2 | 4 | 8)
        && matches!(passing(value_type, dialect), Passing::Registers { integers: 1, .. });
    match leaf(value_type) {
        Leaf::Float => Shape::Float,
        leaf if is_one_word => Shape::Number(leaf),
        _ => Shape::Compound,
    }
}

/// LLVM mostly marks the place. Otherwise the second row that has a line starts there.
fn prologue_end(function: &Entry, start: u64) -> Option<u64> {
    let mut ranges = function.dwarf.sections.die_ranges(&function.unit, &function.raw).ok()?;
    let end = std::iter::from_fn(|| ranges.next().ok()?).find(|range| range.begin == start)?.end;
    let mut rows = function.unit.line_program.clone()?.rows();
    let mut addresses = Vec::new();
    while let Ok(Some((_, row))) = rows.next_row() {
        if row.end_sequence() || !(start..end).contains(&row.address()) {
            if addresses.is_empty() {
                continue;
            }
            break;
        }
        if row.prologue_end() {
            return Some(row.address());
        }
        if row.line().is_some() {
            addresses.push(row.address());
        }
    }
    addresses.get(1).copied()
}
