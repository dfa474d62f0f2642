//! Which values a probe reads, and how its record turns back into arguments.

use contract_common::{MAX_TEXTS, MAX_VALUES, ProbeSpec, TextSpec, ValueSpec, arch::STACK_POINTER};
use contractmon_core::{
    contract::{CallPattern, Clause, Contracts, Leaf, Rule, Term, Type},
    trace::Unchecked,
};
use contractmon_elf::{
    Binary,
    arguments::{self, Caveat, Detail, Extent, Obstacle, Placed, Placement, Request},
    dwarf::Word,
    runtime,
    slide::{Landing, Wanted},
};

use super::{Definition, Note, Plan, PlanError};

/// Where a value is in a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading {
    /// It is not in the record.
    Unreadable,
    /// It is always this, so the record need not hold it.
    Constant(u64),
    /// A number.
    Int {
        /// Its index among the record's values.
        value: usize,
        /// Its type.
        leaf: Leaf,
    },
    /// A string.
    Text {
        /// Its index among the record's texts.
        text: usize,
        /// The values that hold its address and length.
        spec: TextSpec,
    },
    /// A number in the upper part of a word, as in a small structure that is passed by value.
    Shifted {
        /// Its word's index among the record's values.
        value: usize,
        /// How many of that word's low bytes come before it.
        skipped_bytes: u8,
        /// Its type.
        leaf: Leaf,
    },
    /// A string that ends with its array, if not before.
    Array {
        /// Its index among the record's texts.
        text: usize,
        /// With a length, all of the array is read, and only the zeros at its end are left out.
        spec: TextSpec,
        /// The size of the array.
        bytes: u32,
    },
    /// The verbs of some SQL.
    Sql {
        /// Its index among the record's texts.
        text: usize,
        /// The index of the value that holds its address.
        address: usize,
        /// Whether it may hold several statements.
        is_script: bool,
    },
}

/// No register has this number, and the kernel's side reads it as 0.
const NO_REGISTER: u8 = u8::MAX;

#[derive(Clone, Debug, Default)]
pub(super) struct Read {
    words: Vec<Word>,
    value_type: Type,
    detail: Detail,
    /// Some clause compares it. The others are read only for the report, if it costs nothing.
    is_needed: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Reads(Vec<Read>);

/// What one probe reads, and where each value then is in its record.
pub(super) struct Located {
    pub(super) spec: ProbeSpec,
    pub(super) readings: Vec<Reading>,
}

/// What to read of one watched function.
pub(super) struct CalleeReads {
    pub(super) arguments: Reads,
    pub(super) result: Reads,
}

impl Read {
    /// A pointer in a register, or the value that it points to.
    pub(super) fn register(register: u8, value_type: Type) -> Self {
        Self {
            words: vec![Word::Register(register)],
            value_type,
            is_needed: true,
            ..Self::default()
        }
    }

    fn placed(placed: Placed, is_needed: bool) -> Self {
        let Placed { words, value_type, detail } = placed;
        Self { words: words.unwrap_or_default(), value_type, detail, is_needed }
    }

    /// How many bytes of its register count.
    fn register_bytes(&self) -> u8 {
        let is_whole = self.value_type.loads.is_empty() && self.detail.extent == Extent::Whole;
        if is_whole { self.value_type.leaf.bytes() } else { 8 }
    }

    /// How many of a probe's values it takes.
    fn value_count(&self) -> usize {
        let has_length = matches!(self.value_type.leaf, Leaf::Slice | Leaf::StdString)
            || matches!(self.detail.extent, Extent::Bytes(_));
        1 + usize::from(has_length)
    }

    /// The values to read: one, or a string's address and then its length.
    fn specs(&self, locate: &impl Fn(Word, u8) -> Option<ValueSpec>) -> Option<Vec<ValueSpec>> {
        let Type { loads, leaf } = &self.value_type;
        let Detail { offset, extent, is_in_place, .. } = self.detail;
        let add = |spec: &mut ValueSpec, offset: i32| {
            let added = spec.offsets.get_mut(usize::from(spec.loads))?;
            *added = added.checked_add(offset)?;
            Some(())
        };
        let load = |spec: &mut ValueSpec, offset: i32| {
            add(spec, offset)?;
            spec.loads += 1;
            (usize::from(spec.loads) < spec.offsets.len()).then_some(())
        };
        // `beside` moves the last of the type's loads, and `inside` is a load from the object there.
        let chain = |word: usize, beside: i32, inside: Option<i32>| {
            let mut spec = locate(*self.words.get(word)?, self.register_bytes())?;
            if is_in_place {
                spec.loads = spec.loads.checked_sub(1)?;
            }
            for (index, &own) in loads.iter().enumerate() {
                load(
                    &mut spec,
                    own.checked_add(if index + 1 == loads.len() { beside } else { 0 })?,
                )?;
            }
            add(&mut spec, offset)?;
            if let Some(inside) = inside {
                load(&mut spec, inside)?;
            }
            spec.width = if let Extent::After(_) = extent { 8 } else { leaf.bytes() };
            Some(spec)
        };
        match (leaf, extent) {
            (Leaf::Float, _) => None,
            (Leaf::Slice, _) if loads.is_empty() => {
                Some(vec![chain(0, 0, None)?, chain(1, 0, None)?])
            }
            (Leaf::Slice, Extent::LengthAt(distance)) => {
                Some(vec![chain(0, 0, None)?, chain(0, distance, None)?])
            }
            (Leaf::Slice, _) => Some(vec![chain(0, 0, None)?, chain(0, 8, None)?]),
            (Leaf::StdString, _) => Some(vec![chain(0, 0, Some(0))?, chain(0, 0, Some(8))?]),
            (_, Extent::Bytes(bytes)) => {
                let offsets = [bytes.try_into().ok()?, 0, 0, 0];
                let length = ValueSpec { register: NO_REGISTER, offsets, ..ValueSpec::default() };
                Some(vec![chain(0, 0, None)?, length])
            }
            _ => Some(vec![chain(0, 0, None)?]),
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
                Word::Register(register) => Some(Wanted { register, bytes: read.register_bytes() }),
                _ => None,
            })
        });
        registers.collect()
    }

    /// The spec for a probe at `landing`. The return address was `frame_offset` from the stack
    /// pointer where the slide began.
    pub(super) fn at(&self, landing: &Landing, frame_offset: i32, tier: u8, flags: u8) -> Located {
        let frame_offset = landing.stack_offset().unwrap_or(0) + frame_offset;
        let locate = |word, bytes| match word {
            Word::Register(register) => {
                let (register, added) = landing.find(Wanted { register, bytes })?;
                Some(ValueSpec { register, offsets: [added, 0, 0, 0], ..ValueSpec::default() })
            }
            Word::Stack(offset) => Some(ValueSpec {
                register: STACK_POINTER,
                loads: 1,
                offsets: [frame_offset + offset, 0, 0, 0],
                ..ValueSpec::default()
            }),
            Word::Constant(_) => None,
        };
        let mut probe = ProbeSpec { frame_offset, tier, flags, ..ProbeSpec::default() };
        let mut readings = vec![Reading::Unreadable; self.0.len()];
        for is_needed in [true, false] {
            for (read, reading) in
                self.0.iter().zip(&mut readings).filter(|(read, _)| read.is_needed == is_needed)
            {
                *reading = match (&read.words[..], &read.value_type) {
                    ([Word::Constant(constant)], Type { loads, leaf })
                        if loads.is_empty() && !leaf.is_text() =>
                    {
                        Reading::Constant(
                            leaf.narrow(constant.wrapping_add_signed(read.detail.offset.into())),
                        )
                    }
                    _ => read
                        .specs(&locate)
                        .and_then(|specs| add(&mut probe, &specs, read))
                        .unwrap_or(Reading::Unreadable),
                };
            }
        }
        Located { spec: probe, readings }
    }
}

fn add(probe: &mut ProbeSpec, specs: &[ValueSpec], read: &Read) -> Option<Reading> {
    let leaf = read.value_type.leaf;
    let (value, text) = (usize::from(probe.value_count), usize::from(probe.text_count));
    if value + specs.len() > MAX_VALUES || leaf.is_text() && text == MAX_TEXTS {
        return None;
    }
    probe.values[value..value + specs.len()].copy_from_slice(specs);
    probe.value_count += specs.len() as u8;
    if let Extent::After(skipped_bytes) = read.detail.extent {
        return Some(Reading::Shifted { value, skipped_bytes, leaf });
    }
    if !leaf.is_text() {
        return Some(Reading::Int { value, leaf });
    }
    let length = if specs.len() == 2 { value as u8 + 1 } else { TextSpec::UNTIL_NUL };
    probe.texts[text] = TextSpec { address: value as u8, length };
    probe.text_count += 1;
    if leaf.is_sql() {
        return Some(Reading::Sql { text, address: value, is_script: leaf == Leaf::Sql });
    }
    let spec = probe.texts[text];
    Some(match read.detail.extent {
        Extent::Characters(bytes) | Extent::Bytes(bytes) => Reading::Array { text, spec, bytes },
        _ => Reading::Text { text, spec },
    })
}

/// What to read on entry, and on exit.
pub(super) fn for_callee(
    contracts: &Contracts,
    binary: &Binary,
    definition: &Definition,
    plan: &mut Plan,
) -> Result<CalleeReads, PlanError> {
    let calls: Vec<_> =
        contracts.calls().filter(|call| definition.functions.contains(&call.function)).collect();
    let count = calls.iter().map(|call| call.arguments.len()).max().unwrap_or(0);
    let compared: Vec<bool> =
        (0..count).map(|position| calls.iter().any(|call| compares(call, position))).collect();
    let is_from_pack = |&id: &usize| contracts.functions[id].place.source.is_pack;
    let request = Request {
        signature: contracts.signature_of(&definition.functions),
        parts: contracts.parts_of(&definition.functions),
        compared: &compared,
        compares_result: calls.iter().any(|call| call.result != Term::Any),
        // Much of the C library fills its first argument and returns it, as if that were a result.
        counts_registers: definition.functions.iter().all(is_from_pack)
            || runtime::is_c_library(binary),
    };
    let placement = arguments::place(binary, definition.address, &request)?;
    placement.check_fields(&request, &definition.name, &binary.path)?;
    plan.memory.fields.note(definition, &request, &placement);
    Doubts { contracts, definition, plan }.note(&placement);
    super::conditions::check(contracts, definition, &placement, &mut plan.notes)?;

    let arguments = placement.arguments.into_iter().enumerate();
    let arguments: Vec<_> = arguments
        .map(|(position, placed)| Read::placed(placed, compared.get(position) == Some(&true)))
        .collect();
    let needed = || arguments.iter().filter(|read| read.is_needed);
    let texts = needed().filter(|read| read.value_type.leaf.is_text()).count();
    if needed().map(Read::value_count).sum::<usize>() > MAX_VALUES || texts > MAX_TEXTS {
        let message = format!(
            "a probe on `{}` is limited to {MAX_VALUES} values, of which {MAX_TEXTS} strings",
            definition.name
        );
        return Err(contracts.functions[definition.functions[0]]
            .place
            .error(message, "use `_` for some arguments")
            .into());
    }

    let mut result = Read::placed(placement.result, request.compares_result);
    // The register of a function that may return nothing would only put noise in the report.
    if !result.is_needed && result.value_type == Type::default() {
        result.words.clear();
    }
    Ok(CalleeReads { arguments: Reads(arguments), result: Reads(vec![result]) })
}

fn compares(call: &CallPattern, position: usize) -> bool {
    call.arguments.get(position).is_some_and(|term| *term != Term::Any)
}

/// Tells the user of compared values that cannot be read, and keeps their clauses from being clean.
struct Doubts<'a> {
    contracts: &'a Contracts,
    definition: &'a Definition,
    plan: &'a mut Plan,
}

impl Doubts<'_> {
    fn note(&mut self, placement: &Placement) {
        let name = &self.definition.name;
        for (position, placed) in placement.arguments.iter().enumerate() {
            let obstacle = match (&placed.words, &placement.caveat) {
                (Err(obstacle), _) => obstacle,
                (_, Some(Caveat::Unsure(obstacle))) if position == 0 => obstacle,
                _ => continue,
            };
            let failure = if placed.words.is_ok() { "may be misread" } else { "cannot be read" };
            let what = format!("argument {} of `{name}` {failure}", position + 1);
            self.add(&what, obstacle, |call| compares(call, position));
        }
        if let Err(obstacle) = &placement.result.words {
            let what = format!("the result of `{name}` cannot be read");
            self.add(&what, obstacle, |call| call.result != Term::Any);
        }
        if placement.caveat == Some(Caveat::FirstIsHiddenPointer) {
            self.plan.notes.push(Note::Info(format!(
                "`{name}` returns an object through a hidden first argument, which the first `_` \
                 of its calls is taken to stand for; if that was meant for another, add one more"
            )));
        }
    }

    fn add(&mut self, what: &str, obstacle: &Obstacle, needs: impl Fn(&CallPattern) -> bool) {
        let functions = &self.definition.functions;
        let spelling = self.contracts.functions[functions[0]].name.as_str();
        let reason = format!("{what} {}", obstacle.explain(spelling));
        let is_affected = |clause: &&Clause| {
            clause.calls().into_iter().any(|call| functions.contains(&call.function) && needs(call))
        };
        for clause in self.contracts.clauses.iter().filter(is_affected) {
            self.plan.notes.push(Note::Warning(reason.clone()));
            // Other clauses rely on the order and the lifetimes that these give.
            let is_relied_on =
                matches!(clause.rule, Rule::Sync { .. } | Rule::Lock { .. } | Rule::Drop { .. });
            let clause = (!is_relied_on).then(|| clause.name.clone());
            let unchecked = Unchecked { clause, reason: reason.clone(), withholds: false };
            if !self.plan.unchecked.contains(&unchecked) {
                self.plan.unchecked.push(unchecked);
            }
        }
    }
}
