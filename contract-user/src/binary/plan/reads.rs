//! Which values a probe reads, and how its record turns back into arguments.

use contract_common::{MAX_TEXTS, MAX_VALUES, Site, TextSpec, ValueSpec, register};

use super::{Definition, Note, Plan, PlanError};
use crate::{
    binary::{
        Binary,
        dwarf::{Allocator, Prototype, Word},
        slide::{Landing, Wanted},
    },
    contract::{Contracts, Leaf, Term, Type},
};

/// Where a value is in a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading {
    Unreadable,
    Constant(u64),
    Int { value: usize, leaf: Leaf },
    Text { text: usize, spec: TextSpec },
}

#[derive(Clone, Debug, Default)]
pub(super) struct Read {
    words: Vec<Word>,
    value_type: Type,
    /// Some clause compares it. The others are read only for the report, if it costs nothing.
    is_needed: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Reads(Vec<Read>);

impl Read {
    /// A pointer in a register, or the value that it points to.
    pub(super) fn register(register: u8, value_type: Type) -> Self {
        Self { words: vec![Word::Register(register)], value_type, is_needed: true }
    }

    /// The values to read: one, or a string's address and then its length.
    fn specs(&self, locate: &impl Fn(Word, u8) -> Option<ValueSpec>) -> Option<Vec<ValueSpec>> {
        let Type { loads, leaf } = &self.value_type;
        let chain = |word: usize, extra: i32, inner: &[i32]| {
            let bytes = if loads.is_empty() { leaf.bytes() } else { 8 };
            let mut spec = locate(*self.words.get(word)?, bytes)?;
            for (index, &offset) in loads.iter().chain(inner).enumerate() {
                let offset = if index + 1 == loads.len() { offset + extra } else { offset };
                let added = spec.offsets.get_mut(usize::from(spec.loads))?;
                *added = added.checked_add(offset)?;
                spec.loads += 1;
            }
            spec.width = leaf.bytes();
            (usize::from(spec.loads) < spec.offsets.len()).then_some(spec)
        };
        match leaf {
            Leaf::Float => None,
            Leaf::Slice if loads.is_empty() => Some(vec![chain(0, 0, &[])?, chain(1, 0, &[])?]),
            Leaf::Slice => Some(vec![chain(0, 0, &[])?, chain(0, 8, &[])?]),
            Leaf::StdString => Some(vec![chain(0, 0, &[0])?, chain(0, 0, &[8])?]),
            _ => Some(vec![chain(0, 0, &[])?]),
        }
    }
}

impl Reads {
    pub(super) fn new(reads: Vec<Read>) -> Self {
        Self(reads)
    }

    /// The registers that a slide must keep.
    pub(super) fn wanted(&self) -> Vec<Wanted> {
        let needed = self.0.iter().filter(|read| read.is_needed);
        let registers = needed.flat_map(|read| {
            let Type { loads, leaf } = &read.value_type;
            let words = if *leaf == Leaf::Slice && loads.is_empty() { 2 } else { 1 };
            read.words.iter().take(words).filter_map(|word| match *word {
                Word::Register(register) => Some(Wanted {
                    register,
                    bytes: if loads.is_empty() { leaf.bytes() } else { 8 },
                }),
                _ => None,
            })
        });
        registers.collect()
    }

    /// The site for a probe at `landing`. The return address was `frame_offset` from the stack
    /// pointer where the slide began.
    pub(super) fn at(
        &self,
        landing: &Landing,
        frame_offset: i32,
        tier: u8,
        flags: u8,
    ) -> (Site, Vec<Reading>) {
        let frame_offset = landing.stack_offset().unwrap_or(0) + frame_offset;
        let locate = |word, bytes| match word {
            Word::Register(register) => {
                let (register, added) = landing.find(Wanted { register, bytes })?;
                Some(ValueSpec { register, offsets: [added, 0, 0, 0], ..ValueSpec::default() })
            }
            Word::Stack(offset) => Some(ValueSpec {
                register: register::RSP,
                loads: 1,
                offsets: [frame_offset + offset, 0, 0, 0],
                ..ValueSpec::default()
            }),
            Word::Constant(_) => None,
        };
        let mut site = Site { frame_offset, tier, flags, ..Site::default() };
        let mut readings = vec![Reading::Unreadable; self.0.len()];
        for is_needed in [true, false] {
            for (read, reading) in
                self.0.iter().zip(&mut readings).filter(|(read, _)| read.is_needed == is_needed)
            {
                *reading = match (&read.words[..], &read.value_type) {
                    ([Word::Constant(constant)], Type { loads, leaf })
                        if loads.is_empty() && !leaf.is_text() =>
                    {
                        Reading::Constant(leaf.narrow(*constant))
                    }
                    _ => read
                        .specs(&locate)
                        .and_then(|specs| add(&mut site, &specs, read.value_type.leaf))
                        .unwrap_or(Reading::Unreadable),
                };
            }
        }
        (site, readings)
    }
}

fn add(site: &mut Site, specs: &[ValueSpec], leaf: Leaf) -> Option<Reading> {
    let (value, text) = (usize::from(site.value_count), usize::from(site.text_count));
    if value + specs.len() > MAX_VALUES || leaf.is_text() && text == MAX_TEXTS {
        return None;
    }
    site.values[value..value + specs.len()].copy_from_slice(specs);
    site.value_count += specs.len() as u8;
    if !leaf.is_text() {
        return Some(Reading::Int { value, leaf });
    }
    let length = if specs.len() == 2 { value as u8 + 1 } else { TextSpec::UNTIL_NUL };
    site.texts[text] = TextSpec { address: value as u8, length };
    site.text_count += 1;
    Some(Reading::Text { text, spec: site.texts[text] })
}

/// What to read on entry, and on exit.
pub(super) fn for_callee(
    contracts: &Contracts,
    binary: &Binary,
    definition: &Definition,
    plan: &mut Plan,
) -> Result<(Reads, Reads), PlanError> {
    let calls: Vec<_> =
        contracts.calls().filter(|call| definition.functions.contains(&call.function)).collect();
    let signature = contracts.signature_of(&definition.functions);
    let declared = signature.map_or(&[][..], |signature| &signature.parameters);
    let count =
        calls.iter().map(|call| call.arguments.len()).max().unwrap_or(0).max(declared.len());
    let prototype = match binary.dwarf().map_err(Clone::clone)? {
        Some(dwarf) => dwarf
            .prototype(definition.address, definition.is_clone)
            .map_err(|error| binary.dwarf_error(&error))?,
        None => None,
    };
    let mut arguments = place_arguments(count, declared, prototype.as_ref(), definition.is_clone);
    for (position, read) in arguments.iter_mut().enumerate() {
        read.is_needed = calls
            .iter()
            .any(|call| call.arguments.get(position).is_some_and(|term| *term != Term::Any));
        if read.is_needed && (read.words.is_empty() || read.value_type.leaf == Leaf::Float) {
            let why = if definition.is_clone {
                "in a copy that the compiler specialised"
            } else if read.words.is_empty() && read.value_type.leaf != Leaf::Float {
                "since the debug information leaves its place unclear (with clang, try -fstandalone-debug)"
            } else {
                "since it is not an integer or a pointer"
            };
            plan.notes.push(Note::Warning(format!(
                "argument {} of `{}` cannot be read {why}; those calls cannot count",
                position + 1,
                definition.name
            )));
        }
    }
    let needed = || arguments.iter().filter(|read| read.is_needed).map(|read| read.value_type.leaf);
    let values: usize = needed()
        .map(|leaf| if matches!(leaf, Leaf::Slice | Leaf::StdString) { 2 } else { 1 })
        .sum();
    if values > MAX_VALUES || needed().filter(|leaf| leaf.is_text()).count() > MAX_TEXTS {
        let message = format!(
            "a probe on `{}` is limited to {MAX_VALUES} values, of which {MAX_TEXTS} strings",
            definition.name
        );
        return Err(contracts.functions[definition.functions[0]]
            .place
            .error(message, "use `_` for some arguments")
            .into());
    }

    let mut value_type = signature.map(|signature| signature.result.clone()).unwrap_or_default();
    if value_type == Type::default() {
        value_type.leaf = prototype.map_or(Leaf::Unknown, |prototype| prototype.result);
    }
    let is_needed = calls.iter().any(|call| call.result != Term::Any);
    // The register of a function that may return nothing would only put noise in the report.
    let is_meaningful = is_needed || value_type != Type::default();
    let words = if is_meaningful {
        vec![Word::Register(register::RAX), Word::Register(register::RDX)]
    } else {
        Vec::new()
    };
    Ok((Reads(arguments), Reads(vec![Read { words, value_type, is_needed }])))
}

/// DWARF knows where each argument is, unless the `fn` line counts arguments differently: in C a
/// `slice` is two of them.
fn place_arguments(
    count: usize,
    declared: &[Type],
    prototype: Option<&Prototype>,
    is_clone: bool,
) -> Vec<Read> {
    let mut known = prototype.iter().flat_map(|prototype| &prototype.parameters);
    let mut rest = prototype.map_or_else(Allocator::default, |prototype| prototype.rest.clone());
    let reads = (0..count).map(|position| {
        let mut value_type = declared.get(position).cloned().unwrap_or_default();
        let is_pair = value_type == Type { loads: Vec::new(), leaf: Leaf::Slice };
        let words = match known.next() {
            Some(parameter) => {
                if value_type == Type::default() {
                    value_type.leaf = parameter.leaf;
                }
                let length = (is_pair && parameter.words.len() < 2).then(|| known.next()).flatten();
                let words =
                    parameter.words.iter().chain(length.iter().flat_map(|length| &length.words));
                words.copied().filter(|_| !parameter.words.is_empty()).collect()
            }
            None if is_clone => Vec::new(),
            None if value_type.leaf == Leaf::Float && value_type.loads.is_empty() => {
                rest.take(0, 1)
            }
            None => (0..1 + usize::from(is_pair)).flat_map(|_| rest.take(1, 0)).collect(),
        };
        Read { words, value_type, is_needed: false }
    });
    reads.collect()
}
