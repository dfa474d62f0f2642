//! Call frame information: where functions begin and end, and how to walk a copied stack.

use std::ops::Range;

use gimli::{
    BaseAddresses, CfaRule, CieOrFde, EhFrame, EhFrameOffset, LittleEndian, RegisterRule,
    UnwindContext, UnwindSection, X86_64,
};

use super::{Binary, Module};

pub struct FrameTable {
    eh_frame: Vec<u8>,
    bases: BaseAddresses,
    /// In order of address.
    functions: Vec<(Range<u64>, EhFrameOffset)>,
}

/// Where a function keeps its return address, over a stretch of its code.
#[derive(Clone, Debug)]
pub struct FrameRule {
    pub code: Range<u64>,
    pub from_rbp: bool,
    /// Added to `rsp` or `rbp`, gives the return address's address.
    pub offset: i64,
    /// Where the caller's `rbp` is saved, relative to the return address.
    pub saved_rbp: Option<i64>,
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
                functions
                    .push((fde.initial_address()..fde.end_address(), EhFrameOffset(fde.offset())));
            }
        }
        functions.sort_unstable_by_key(|(range, _)| range.start);
        Self { eh_frame, bases, functions }
    }

    pub fn ranges(&self) -> impl Iterator<Item = &Range<u64>> {
        self.functions.iter().map(|(range, _)| range)
    }

    fn function_at(&self, address: u64) -> Option<&(Range<u64>, EhFrameOffset)> {
        let after = self.functions.partition_point(|(range, _)| range.start <= address);
        self.functions[..after].last().filter(|(range, _)| range.contains(&address))
    }

    pub fn range_at(&self, address: u64) -> Option<Range<u64>> {
        self.function_at(address).map(|(range, _)| range.clone())
    }

    /// The rules of the function around `address`, in order. Unusual stretches are left out.
    pub fn rules(&self, address: u64) -> Vec<FrameRule> {
        let mut rules = Vec::new();
        let eh_frame = EhFrame::new(&self.eh_frame, LittleEndian);
        let mut context = UnwindContext::new();
        let Some(&(_, offset)) = self.function_at(address) else { return rules };
        let Ok(fde) = eh_frame.fde_from_offset(&self.bases, offset, EhFrame::cie_from_offset)
        else {
            return rules;
        };
        let Ok(mut rows) = fde.rows(&eh_frame, &self.bases, &mut context) else { return rules };
        while let Ok(Some(row)) = rows.next_row() {
            if let CfaRule::RegisterAndOffset {
                register: register @ (X86_64::RSP | X86_64::RBP),
                offset,
            } = *row.cfa()
                && row.register(X86_64::RA) == Some(RegisterRule::Offset(-8))
            {
                rules.push(FrameRule {
                    code: row.start_address()..row.end_address(),
                    from_rbp: register == X86_64::RBP,
                    offset: offset.wrapping_sub(8),
                    saved_rbp: match row.register(X86_64::RBP) {
                        Some(RegisterRule::Offset(offset)) => Some(offset.wrapping_add(8)),
                        _ => None,
                    },
                });
            }
        }
        rules
    }
}

pub fn rule_at(rules: &[FrameRule], address: u64) -> Option<&FrameRule> {
    let after = rules.partition_point(|rule| rule.code.start <= address);
    rules[..after].last().filter(|rule| rule.code.contains(&address))
}

/// A copy of a stack that starts with some call's return address.
pub struct StackCopy<'a> {
    pub address: u64,
    pub bytes: &'a [u8],
    /// The first word, which a probe on the `call` itself sees before it is written.
    pub return_address: u64,
    /// As the caller of that call had it.
    pub rbp: u64,
}

/// A function that is running further up the stack.
pub struct Caller {
    /// An address inside it, in the process.
    pub code: u64,
    pub frame: u64,
    /// `None` beyond the end of the copy.
    pub return_address: Option<u64>,
}

impl StackCopy<'_> {
    fn word(&self, address: u64) -> Option<u64> {
        if address == self.address {
            return Some(self.return_address);
        }
        let start = usize::try_from(address.checked_sub(self.address)?).ok()?;
        Some(u64::from_le_bytes(*self.bytes.get(start..)?.first_chunk()?))
    }

    /// Innermost first, as far as the copy and the frame tables reach.
    pub fn callers(&self, modules: &[Module]) -> Vec<Caller> {
        let mut callers = Vec::new();
        let (mut frame, mut rbp) = (self.address, self.rbp);
        while let Some(code) = self.word(frame).and_then(|address| address.checked_sub(1))
            && let Some((module, own)) = Module::find(modules, code)
            && let Some(rule) = rule_at(&modules[module].binary.frames().rules(own), own)
            && let next =
                if rule.from_rbp { rbp } else { frame + 8 }.wrapping_add_signed(rule.offset)
            && next > frame
        {
            frame = next;
            rbp = rule
                .saved_rbp
                .and_then(|offset| self.word(frame.wrapping_add_signed(offset)))
                .unwrap_or(rbp);
            callers.push(Caller { code, frame, return_address: self.word(frame) });
        }
        callers
    }
}
