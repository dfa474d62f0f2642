//! One debugging information entry, and the ways from it to others.

use std::sync::Arc;

use contractmon_core::trace::Location;
use gimli::{AttributeValue, DebuggingInformationEntry, DwAt, DwTag, Reader as _, Unit};

use super::{Dwarf, Reader};

/// Chains of references are this short in real files, and may be cycles in others.
const MAX_HOPS: usize = 16;

/// One entry of the debug information, such as a function or a type.
#[derive(Clone)]
pub struct Entry<'a> {
    pub(super) dwarf: &'a Dwarf,
    pub(super) unit: Arc<Unit<Reader>>,
    pub(super) raw: DebuggingInformationEntry<Reader>,
}

/// An [`Entry`] that does not borrow its file, so that it can be kept.
pub(crate) struct Detached {
    unit: Arc<Unit<Reader>>,
    raw: DebuggingInformationEntry<Reader>,
}

impl Detached {
    /// `dwarf` is that which the entry came from.
    pub(crate) fn within<'a>(&self, dwarf: &'a Dwarf) -> Entry<'a> {
        Entry::new(dwarf, self.unit.clone(), self.raw.clone())
    }
}

impl<'a> Entry<'a> {
    pub(super) fn new(
        dwarf: &'a Dwarf,
        unit: Arc<Unit<Reader>>,
        raw: DebuggingInformationEntry<Reader>,
    ) -> Self {
        Self { dwarf, unit, raw }
    }

    pub(super) fn detach(&self) -> Detached {
        Detached { unit: self.unit.clone(), raw: self.raw.clone() }
    }

    /// The names of the namespaces and classes that it is declared in, outermost first.
    pub(super) fn scope(&self) -> Vec<String> {
        let declared = self.origins().last().unwrap_or_else(|| self.clone());
        let mut enclosing: Vec<DebuggingInformationEntry<Reader>> = Vec::new();
        let mut entries = declared.unit.entries();
        while let Ok(Some(raw)) = entries.next_dfs() {
            enclosing.truncate(usize::try_from(raw.depth()).unwrap_or(0));
            if raw.offset() == declared.raw.offset() {
                break;
            }
            enclosing.push(raw.clone());
        }
        let name = |raw| Self::new(self.dwarf, declared.unit.clone(), raw).text(gimli::DW_AT_name);
        enclosing.into_iter().skip(1).filter_map(name).collect()
    }

    /// What sort of entry it is.
    pub fn tag(&self) -> DwTag {
        self.raw.tag()
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        self.raw.offset() == other.raw.offset()
            && self.unit.header.offset() == other.unit.header.offset()
    }

    /// The entry that one of this entry's own attributes refers to.
    pub fn follow(&self, attribute: DwAt) -> Option<Self> {
        let (unit, offset) = match self.raw.attr_value(attribute)? {
            AttributeValue::UnitRef(offset) => (self.unit.clone(), offset),
            AttributeValue::DebugInfoRef(offset) => {
                let (header, offset) = self
                    .dwarf
                    .units
                    .iter()
                    .find_map(|header| Some((header, offset.to_unit_offset(header)?)))?;
                (Arc::new(self.dwarf.sections.unit(header.clone()).ok()?), offset)
            }
            AttributeValue::DebugTypesRef(signature) => {
                let (header, offset) = self.dwarf.types.get(&signature)?;
                (Arc::new(self.dwarf.sections.unit(header.clone()).ok()?), *offset)
            }
            _ => return None,
        };
        let raw = unit.entry(offset).ok()?;
        Some(Self::new(self.dwarf, unit, raw))
    }

    /// This entry, then those that it is a copy or the definition of.
    pub(super) fn origins(&self) -> impl Iterator<Item = Self> + use<'a> {
        let origin = |entry: &Self| {
            entry
                .follow(gimli::DW_AT_abstract_origin)
                .or_else(|| entry.follow(gimli::DW_AT_specification))
        };
        std::iter::successors(Some(self.clone()), origin).take(MAX_HOPS)
    }

    /// An attribute's value as a number.
    pub fn number(&self, attribute: DwAt) -> Option<u64> {
        let found = self.origins().find_map(|entry| entry.raw.attr(attribute).cloned())?;
        found.udata_value().or_else(|| found.sdata_value().map(i64::cast_unsigned))
    }

    /// An attribute's value as a string.
    pub fn text(&self, attribute: DwAt) -> Option<String> {
        self.origins().find_map(|entry| entry.string(entry.raw.attr_value(attribute)?))
    }

    fn string(&self, value: AttributeValue<Reader>) -> Option<String> {
        Some(
            self.dwarf
                .sections
                .attr_string(&self.unit, value)
                .ok()?
                .to_string_lossy()
                .ok()?
                .into_owned(),
        )
    }

    pub(super) fn symbol_name(&self) -> Option<String> {
        self.text(gimli::DW_AT_linkage_name).or_else(|| self.text(gimli::DW_AT_name))
    }

    /// The entry's type, past typedefs and qualifiers. `None` is `void`.
    pub fn value_type(&self) -> Option<Self> {
        let first = self.origins().find_map(|entry| entry.follow(gimli::DW_AT_type));
        let next = |entry: &Self| {
            entry.follow(gimli::DW_AT_signature).or_else(|| entry.follow(gimli::DW_AT_type))
        };
        std::iter::successors(first, next).take(MAX_HOPS).find(|entry| {
            !entry.raw.has_attr(gimli::DW_AT_signature)
                && !matches!(
                    entry.tag(),
                    gimli::DW_TAG_typedef
                        | gimli::DW_TAG_const_type
                        | gimli::DW_TAG_volatile_type
                        | gimli::DW_TAG_restrict_type
                        | gimli::DW_TAG_atomic_type
                )
        })
    }

    /// The entries directly inside it.
    pub fn children(&self) -> Vec<Self> {
        let mut children = Vec::new();
        if let Ok(mut tree) = self.unit.entries_tree(Some(self.raw.offset()))
            && let Ok(root) = tree.root()
        {
            let mut nodes = root.children();
            while let Ok(Some(node)) = nodes.next() {
                children.push(Self::new(self.dwarf, self.unit.clone(), node.entry().clone()));
            }
        }
        children
    }

    /// For an inlined copy: where the call stood.
    pub(super) fn call_location(&self) -> Location {
        let file = self.number(gimli::DW_AT_call_file).and_then(|index| {
            self.string(self.unit.line_program.as_ref()?.header().file(index)?.path_name())
        });
        Location {
            file,
            line: self.number(gimli::DW_AT_call_line).map(|line| line as u32),
            ..Location::default()
        }
    }
}
