//! The named numbers of a program's source: enumerators, `const` variables and, with `-g3`, macros.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use contractmon_core::contract::c_integer;
use gimli::{AttributeValue, MacroEntry, Reader as _, Unit};

use super::{Dwarf, Entry, MAX_SCANNED_BYTES, Reader, parameters::parameters_of};

/// A name for a number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct NamedNumber {
    /// The number.
    pub(crate) value: i128,
    /// Such as ``an enumerator of `outcome` ``.
    pub(crate) kind: String,
}

/// What the type of an argument or result says of the constants that it can hold.
pub(crate) enum Holds {
    /// These enumerators, and no others.
    Enumerators(HashMap<String, NamedNumber>),
    /// Any number.
    Number,
    /// None: it is a pointer or a structure.
    Object,
}

/// The names to look for.
pub(crate) struct Wanted<'a> {
    /// These count only as enumerators that convert to integers by themselves.
    pub(crate) plain: HashSet<&'a str>,
    /// These count as any kind of constant.
    pub(crate) any: HashSet<&'a str>,
}

type Found = HashMap<String, NamedNumber>;

impl Dwarf {
    /// For an argument of the function at `address`; without `position`, for its result.
    pub(crate) fn holds(&self, address: u64, position: Option<usize>) -> Option<Holds> {
        let function = self.function_at(address).ok()??;
        let declared = function.follow(gimli::DW_AT_abstract_origin).unwrap_or(function);
        let value_type = match position {
            Some(position) => parameters_of(&declared).get(position)?.value_type()?,
            None => declared.value_type()?,
        };
        Some(match value_type.tag() {
            gimli::DW_TAG_enumeration_type => {
                Holds::Enumerators(enumerators(&value_type).collect())
            }
            gimli::DW_TAG_base_type => Holds::Number,
            _ => Holds::Object,
        })
    }

    /// The first constant with each wanted name. A damaged unit is passed over.
    pub(crate) fn named_numbers(&self, wanted: &Wanted) -> HashMap<String, NamedNumber> {
        let (mut found, mut scanned, mut imported) = (Found::new(), 0, HashSet::new());
        for header in self.units.iter().chain(self.types.values().map(|(header, _)| header)) {
            scanned += header.length_including_self();
            if scanned > MAX_SCANNED_BYTES {
                break;
            }
            let Ok(unit) = self.sections.unit(header.clone()).map(Arc::new) else { continue };
            let _ = self.add_entries(&unit, wanted, &mut found);
            if !wanted.any.is_empty() {
                let _ = self.add_macros(&unit, wanted, &mut imported, &mut found);
            }
        }
        found
    }

    fn add_entries(
        &self,
        unit: &Arc<Unit<Reader>>,
        wanted: &Wanted,
        found: &mut Found,
    ) -> gimli::Result<()> {
        // Few entries matter, so the attributes of the others are not parsed.
        let mut entries = unit.entries_raw(None)?;
        while !entries.is_empty() {
            let offset = entries.next_offset();
            let Some(abbreviation) = entries.read_abbreviation()? else { continue };
            entries.skip_attributes(abbreviation.attributes())?;
            let has_value = || {
                abbreviation.attributes().iter().any(|own| own.name() == gimli::DW_AT_const_value)
            };
            let entry = || unit.entry(offset).map(|raw| Entry::new(self, unit.clone(), raw));
            if abbreviation.tag() == gimli::DW_TAG_enumeration_type {
                let enumeration = entry()?;
                let is_plain = !enumeration.raw.has_attr(gimli::DW_AT_enum_class);
                for (name, number) in enumerators(&enumeration) {
                    if wanted.any.contains(&*name) || is_plain && wanted.plain.contains(&*name) {
                        found.entry(name).or_insert(number);
                    }
                }
            } else if !wanted.any.is_empty()
                && matches!(abbreviation.tag(), gimli::DW_TAG_variable | gimli::DW_TAG_member)
                && has_value()
                && let Some((name, value)) = name_and_value(&entry()?)
                && wanted.any.contains(&*name)
            {
                found.entry(name).or_insert(NamedNumber { value, kind: "a constant".to_owned() });
            }
        }
        Ok(())
    }

    /// Units share the lists of their headers, so `imported` has those that have been read.
    fn add_macros(
        &self,
        unit: &Unit<Reader>,
        wanted: &Wanted,
        imported: &mut HashSet<usize>,
        found: &mut Found,
    ) -> gimli::Result<()> {
        let mut entries = unit.entries();
        let Some(root) = entries.next_dfs()? else { return Ok(()) };
        let first =
            root.attr_value(gimli::DW_AT_macros).or(root.attr_value(gimli::DW_AT_GNU_macros));
        let mut lists = match first {
            Some(AttributeValue::DebugMacroRef(offset)) => vec![offset],
            Some(AttributeValue::SecOffset(offset)) => vec![gimli::DebugMacroOffset(offset)],
            _ => Vec::new(),
        };
        while let Some(list) = lists.pop() {
            if !imported.insert(list.0) {
                continue;
            }
            let mut macros = self.sections.macros(list)?;
            while let Some(entry) = macros.next()? {
                match entry {
                    MacroEntry::Import { offset } => lists.push(offset),
                    MacroEntry::Define { text, .. } => {
                        let text = text.string(unit.unit_ref(&self.sections))?;
                        if let Some((name, body)) = text.to_string_lossy()?.split_once(' ')
                            && wanted.any.contains(name)
                            && let Some(value) = c_integer(body)
                        {
                            let number = NamedNumber { value, kind: "a macro".to_owned() };
                            found.entry(name.to_owned()).or_insert(number);
                        }
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

fn enumerators(enumeration: &Entry) -> impl Iterator<Item = (String, NamedNumber)> {
    let kind = match enumeration.text(gimli::DW_AT_name) {
        Some(name) => format!("an enumerator of `{name}`"),
        None => "an enumerator".to_owned(),
    };
    enumeration.children().into_iter().filter_map(move |child| {
        let (name, value) = name_and_value(&child)?;
        Some((name, NamedNumber { value, kind: kind.clone() }))
    })
}

fn name_and_value(entry: &Entry) -> Option<(String, i128)> {
    // Compilers give a negative value the signed form, so every other form is unsigned.
    let value = match entry.raw.attr_value(gimli::DW_AT_const_value)? {
        AttributeValue::Sdata(value) => value.into(),
        other => other.udata_value()?.into(),
    };
    Some((entry.text(gimli::DW_AT_name)?, value))
}
