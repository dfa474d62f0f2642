//! Call frame information: where functions begin and end, and how to walk a copied stack.

use std::ops::Range;

use gimli::{
    BaseAddresses, CieOrFde, EhFrame, EhFrameOffset, LittleEndian, UnwindContext, UnwindSection,
};

use crate::Binary;
pub use crate::arch::{
    frames::{FrameRule, StackCopy},
    stepping::{Registers, SAVED_BYTES, Stepping},
};

/// A file's `.eh_frame` section, indexed by address. Even a stripped file has one.
pub struct FrameTable {
    eh_frame: Vec<u8>,
    bases: BaseAddresses,
    /// In order of address.
    functions: Vec<Function>,
}

/// One entry of the table.
struct Function {
    range: Range<u64>,
    offset: EhFrameOffset,
}

impl FrameTable {
    pub(crate) fn new(binary: &Binary) -> Self {
        let section = binary.sections.get(".eh_frame").cloned().unwrap_or_default();
        let eh_frame = binary.read(section.start, section.end - section.start);
        let bases = BaseAddresses::default().set_eh_frame(section.start);
        let mut functions = Vec::new();
        let parsed = EhFrame::new(&eh_frame, LittleEndian);
        let mut entries = parsed.entries(&bases);
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(partial) = entry
                && let Ok(fde) = partial.parse(EhFrame::cie_from_offset)
                && fde.initial_address() < fde.end_address()
            {
                functions.push(Function {
                    range: fde.initial_address()..fde.end_address(),
                    offset: EhFrameOffset(fde.offset()),
                });
            }
        }
        functions.sort_unstable_by_key(|function| function.range.start);
        Self { eh_frame, bases, functions }
    }

    /// The extent of every function, in order.
    pub fn ranges(&self) -> impl Iterator<Item = &Range<u64>> {
        self.functions.iter().map(|function| &function.range)
    }

    fn function_at(&self, address: u64) -> Option<&Function> {
        let after = self.functions.partition_point(|function| function.range.start <= address);
        self.functions[..after].last().filter(|function| function.range.contains(&address))
    }

    /// The extent of the function around `address`.
    pub fn range_at(&self, address: u64) -> Option<Range<u64>> {
        self.function_at(address).map(|function| function.range.clone())
    }

    /// How to get to the caller from the instruction around `address`.
    pub fn stepping(&self, address: u64) -> Option<Stepping> {
        let eh_frame = EhFrame::new(&self.eh_frame, LittleEndian);
        let offset = self.function_at(address)?.offset;
        let fde = eh_frame.fde_from_offset(&self.bases, offset, EhFrame::cie_from_offset).ok()?;
        if fde.is_signal_trampoline() {
            return Some(Stepping::SIGNAL);
        }
        let mut context = UnwindContext::new();
        let row = fde.unwind_info_for_address(&eh_frame, &self.bases, &mut context, address);
        Stepping::of(row.ok()?, &eh_frame)
    }

    /// The rules of the function around `address`, in order. Unusual stretches are left out.
    pub fn rules(&self, address: u64) -> Vec<FrameRule> {
        let mut rules = Vec::new();
        let eh_frame = EhFrame::new(&self.eh_frame, LittleEndian);
        let mut context = UnwindContext::new();
        let Some(&Function { offset, .. }) = self.function_at(address) else { return rules };
        let Ok(fde) = eh_frame.fde_from_offset(&self.bases, offset, EhFrame::cie_from_offset)
        else {
            return rules;
        };
        let Ok(mut rows) = fde.rows(&eh_frame, &self.bases, &mut context) else { return rules };
        while let Ok(Some(row)) = rows.next_row() {
            rules.extend(FrameRule::of(row));
        }
        rules
    }
}

/// The one of a function's `rules` that holds at `address`.
pub fn rule_at(rules: &[FrameRule], address: u64) -> Option<&FrameRule> {
    let after = rules.partition_point(|rule| rule.code.start <= address);
    rules[..after].last().filter(|rule| rule.code.contains(&address))
}

/// A function that is running further up the stack.
pub struct Caller {
    /// An address inside it, in the process.
    pub code: u64,
    /// The address of its return address.
    pub frame: u64,
    /// `None` beyond the end of the copy.
    pub return_address: Option<u64>,
}
