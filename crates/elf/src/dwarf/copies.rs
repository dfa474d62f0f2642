//! The code that stands where a call was inlined, and the compiler that put it there.

use std::{collections::HashMap, ops::Range, sync::Arc};

use contractmon_core::trace::Location;
use gimli::AttributeValue;

use super::{Dwarf, Entry, MAX_SCANNED_BYTES};

/// One inlined copy of a function.
#[derive(Clone, Debug)]
pub struct InlinedCode {
    /// The call that the copy replaced.
    pub location: Location,
    /// Its instructions, those of the functions inlined into it included.
    pub ranges: Vec<Range<u64>>,
    /// How the compiler names itself, such as `GNU C17 12.2.0 -O2`.
    pub producer: String,
}

impl Dwarf {
    /// The first `limit` inlined copies of the functions whose symbols pass `is_wanted`.
    pub fn inlined_code(
        &self,
        limit: usize,
        is_wanted: impl Fn(&str) -> bool,
    ) -> gimli::Result<Vec<InlinedCode>> {
        let (mut found, mut scanned) = (Vec::new(), 0);
        for header in &self.units {
            scanned += header.length_including_self();
            if scanned > MAX_SCANNED_BYTES {
                break;
            }
            let unit = Arc::new(self.sections.unit(header.clone())?);
            let (mut entries, mut verdicts) = (unit.entries(), HashMap::new());
            let mut producer = None;
            while let Some(raw) = entries.next_dfs()? {
                let entry = || Entry::new(self, unit.clone(), raw.clone());
                // The unit's own entry comes first.
                let producer = producer
                    .get_or_insert_with(|| entry().text(gimli::DW_AT_producer).unwrap_or_default());
                if raw.tag() != gimli::DW_TAG_inlined_subroutine {
                    continue;
                }
                let origin = match raw.attr_value(gimli::DW_AT_abstract_origin) {
                    Some(AttributeValue::UnitRef(offset)) => (true, offset.0),
                    Some(AttributeValue::DebugInfoRef(offset)) => (false, offset.0),
                    _ => continue,
                };
                let judge = || entry().symbol_name().is_some_and(|name| is_wanted(&name));
                if !*verdicts.entry(origin).or_insert_with(judge) {
                    continue;
                }
                let (mut listed, mut ranges) = (self.sections.die_ranges(&unit, raw)?, Vec::new());
                while let Some(range) = listed.next()? {
                    ranges.push(range.begin..range.end);
                }
                let location = entry().call_location();
                found.push(InlinedCode { location, ranges, producer: producer.clone() });
                if found.len() >= limit {
                    return Ok(found);
                }
            }
        }
        Ok(found)
    }
}
