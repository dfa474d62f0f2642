//! What `guarded` and `invariant` clauses read: finds their fields and globals, and adds those
//! reads to probes that are planned already.
//!
//! An invariant's lock lies inside its object, so each field is at a fixed distance from the lock.
//! Every release reads those few words; only those of known objects reach the trace.

use contract_common::{MAX_LOADS, MAX_VALUES, ProbeSpec, ValueSpec, arch::INSTRUCTION_POINTER};
use contractmon_core::contract::{
    Base, Clause, ContractError, Contracts, Leaf, LockKey, MAX_FIELDS, Rule,
};
use contractmon_elf::Module;

use super::{
    Note, Plan, Primitive, Probe, Reading, Role,
    fields::Fields,
    locate::{Layout, Locator, LockLocation, PlacedField},
};

/// How records give the locks and fields that clauses name.
#[derive(Clone, Debug, Default)]
pub struct Memory {
    /// Indexed like [`Plan::callees`]; empty if no clause needs it.
    pub callees: Vec<CalleeMemory>,
    /// One for each invariant.
    pub monitors: Vec<MonitorReading>,
    /// What the fields that `fn` lines name are.
    pub fields: Fields,
}

/// What one watched function has to do with locks and fields.
#[derive(Clone, Debug, Default)]
pub struct CalleeMemory {
    /// By clause name.
    pub guards: Vec<(String, GuardReading)>,
    /// The monitors that it shows an object of, in an argument or else in its result.
    pub shows: Vec<(usize, Option<usize>)>,
    /// The argument that is a described lock which it releases.
    pub releases: Option<usize>,
}

/// How to find the lock that guards a call.
#[derive(Clone, Copy, Debug)]
pub enum GuardReading {
    /// It lies inside an object that an argument points to.
    Argument {
        /// Which argument.
        position: usize,
        /// How many bytes into the object.
        offset: i32,
    },
    /// It is a global variable.
    Global {
        /// The index of the module that defines it.
        module: usize,
        /// By the file's own address.
        address: u64,
    },
    /// One of the entry's values.
    Value(usize),
}

/// Where an invariant's lock and fields are.
#[derive(Clone, Debug)]
pub struct MonitorReading {
    /// The invariant's name.
    pub clause: String,
    /// How many bytes into the object the lock lies.
    pub lock_offset: i32,
    /// In the order of their offsets.
    pub fields: Vec<FieldReading>,
}

/// Where one field is in the record of a release.
#[derive(Clone, Debug)]
pub struct FieldReading {
    /// As a trace calls it.
    pub name: String,
    /// Which of a release's values holds it.
    pub value: usize,
    /// How many of that value's low bytes come before the field.
    pub skipped_bytes: u32,
    /// Its type.
    pub leaf: Leaf,
}

/// Up to eight bytes at a distance from a lock, which one value holds.
#[derive(Clone, Copy)]
struct Span {
    start: i32,
    bytes: u8,
}

pub(super) fn add(
    plan: &mut Plan,
    contracts: &Contracts,
    modules: &[Module],
) -> Result<(), ContractError> {
    plan.memory.fields.kinds.check(contracts)?;
    let is_watched = |clause: &&Clause| {
        let calls = clause.calls();
        let mut functions = plan.callees.iter().flat_map(|callee| &callee.definition.functions);
        functions.any(|&function| calls.iter().any(|call| call.function == function))
    };
    let clauses = contracts.clauses.iter().filter(|clause| clause.rule.needs_locks());
    let clauses: Vec<_> = clauses.filter(is_watched).collect();
    if !plan.predicts {
        let unchecked = |clause: &&Clause| {
            format!("`{}` is not checked, since locks are not watched", clause.name)
        };
        plan.notes.extend(clauses.iter().map(unchecked).map(Note::Warning));
    }
    if !plan.predicts || clauses.is_empty() {
        return Ok(());
    }
    let mut memory = Memory {
        callees: vec![CalleeMemory::default(); plan.callees.len()],
        ..std::mem::take(&mut plan.memory)
    };
    let mut spans = Vec::new();
    for clause in &clauses {
        memory.add_clause(clause, plan, contracts, modules, &mut spans)?;
    }
    if let Some(invariant) =
        clauses.iter().find(|clause| matches!(clause.rule, Rule::Invariant { .. }))
    {
        memory.find_releases(plan, contracts);
        for probe in &mut plan.probes {
            memory.read_at_release(probe, &spans).ok_or_else(|| {
                let message =
                    "a function that releases a lock has too many arguments to read fields too";
                invariant.place.error(message, "leave some out of its `fn` line")
            })?;
        }
    }
    plan.memory = memory;
    Ok(())
}

impl Memory {
    fn add_clause(
        &mut self,
        clause: &Clause,
        plan: &mut Plan,
        contracts: &Contracts,
        modules: &[Module],
        spans: &mut Vec<Span>,
    ) -> Result<(), ContractError> {
        let mut layout: Option<Result<Layout, ContractError>> = None;
        for probe in &mut plan.probes {
            let Role::Entry { callee, .. } = probe.role else { continue };
            let definition = &plan.callees[callee].definition;
            let mut calls = clause.calls().into_iter();
            let Some(call) = calls.find(|call| definition.functions.contains(&call.function))
            else {
                continue;
            };
            let signature = contracts.signature_of(&definition.functions);
            let parts = contracts.parts_of(&definition.functions);
            let locator = Locator { modules, definition, call, signature, parts };
            match &clause.rule {
                Rule::Guarded { lock, .. } if !matches!(lock.base, Base::Named(_)) => {
                    let reading = guard_reading(probe, locator.lock(lock)?).ok_or_else(|| {
                        let message = format!(
                            "the pointer to this lock cannot be read when `{}` starts",
                            definition.name
                        );
                        lock.place.error(message, "name the lock that it points to")
                    })?;
                    self.callees[callee].guards.push((clause.name.clone(), reading));
                }
                Rule::Invariant { invariant, .. } => {
                    self.callees[callee]
                        .shows
                        .push((self.monitors.len(), call.position_of(invariant.object)));
                    // One function that knows the object's type is enough.
                    layout = match (layout, locator.layout(invariant)) {
                        (Some(Ok(earlier)), Ok(own)) if earlier != own => {
                            let message =
                                "the calls of this invariant take objects of different types";
                            return Err(clause
                                .place
                                .error(message, "give each type an invariant of its own"));
                        }
                        (Some(Ok(earlier)), _) => Some(Ok(earlier)),
                        (_, own) => Some(own),
                    };
                }
                _ => {}
            }
        }
        if let Some(layout) = layout.transpose()? {
            self.monitors.push(monitor_reading(clause, layout, spans)?);
        }
        Ok(())
    }

    fn find_releases(&mut self, plan: &Plan, contracts: &Contracts) {
        for clause in &contracts.clauses {
            let Rule::Lock { releases, lock: LockKey::Variable(lock), .. } = &clause.rule else {
                continue;
            };
            for (callee, memory) in plan.callees.iter().zip(&mut self.callees) {
                let mut own = releases
                    .iter()
                    .filter(|call| callee.definition.functions.contains(&call.function));
                memory.releases = memory.releases.or(own.find_map(|call| call.position_of(*lock)));
            }
        }
    }

    /// The spans go in the last values, so that they are in the same place for every release.
    fn read_at_release(&mut self, probe: &mut Probe, spans: &[Span]) -> Option<()> {
        let lock = match &probe.role {
            Role::Primitive(Primitive::Unlock) => 0,
            Role::Primitive(Primitive::CondWait) => 1,
            Role::Entry { callee, arguments } => {
                let releases = &mut self.callees[*callee].releases;
                match releases.map(|position| arguments[position]) {
                    Some(Reading::Int { value, .. }) => value,
                    _ => {
                        *releases = None;
                        return Some(());
                    }
                }
            }
            _ => return Some(()),
        };
        let spec = &mut probe.site;
        if usize::from(spec.value_count) + spans.len() > MAX_VALUES {
            return None;
        }
        for (index, span) in spans.iter().enumerate() {
            spec.values[MAX_VALUES - 1 - index] = behind(spec.values[lock], *span)?;
        }
        spec.value_count = MAX_VALUES as u8;
        Some(())
    }
}

/// What lies at a distance from the address that `pointer` reads.
fn behind(mut pointer: ValueSpec, Span { start, bytes }: Span) -> Option<ValueSpec> {
    let loads = Some(usize::from(pointer.loads)).filter(|&loads| loads < MAX_LOADS)?;
    pointer.offsets[loads] = pointer.offsets[loads].checked_add(start)?;
    Some(ValueSpec { loads: pointer.loads + 1, width: bytes, ..pointer })
}

fn guard_reading(probe: &mut Probe, location: LockLocation) -> Option<GuardReading> {
    let Role::Entry { arguments, .. } = &probe.role else { return None };
    let (base, start) = match location {
        LockLocation::InObject { position, offset, is_pointer: false } => {
            return Some(GuardReading::Argument { position, offset });
        }
        LockLocation::Global { module, address, is_pointer: false } => {
            return Some(GuardReading::Global { module, address });
        }
        LockLocation::InObject { position, offset, .. } => {
            let Reading::Int { value, .. } = arguments[position] else { return None };
            (probe.site.values[value], offset)
        }
        // Within one file, the distance from the probe is the same wherever it is loaded.
        LockLocation::Global { module, address, .. } if module == probe.module => {
            let distance = address.wrapping_sub(probe.address).cast_signed().try_into().ok()?;
            (ValueSpec { register: INSTRUCTION_POINTER, ..ValueSpec::default() }, distance)
        }
        LockLocation::Global { .. } => return None,
    };
    let ProbeSpec { values, value_count, .. } = &mut probe.site;
    *values.get_mut(usize::from(*value_count))? = behind(base, Span { start, bytes: 8 })?;
    *value_count += 1;
    Some(GuardReading::Value(usize::from(*value_count) - 1))
}

fn monitor_reading(
    clause: &Clause,
    mut layout: Layout,
    spans: &mut Vec<Span>,
) -> Result<MonitorReading, ContractError> {
    let mut fields = Vec::new();
    // Spans are not shared between invariants: the memory near another's lock may be unmapped.
    let first_own = spans.len();
    layout.fields.sort_by_key(|field| field.offset);
    for PlacedField { name, offset, leaf } in layout.fields {
        let start = offset.saturating_sub(layout.lock_offset);
        let reach = |span: &Span| start.abs_diff(span.start).saturating_add(leaf.bytes().into());
        if spans[first_own..].last().is_none_or(|span| reach(span) > 8) {
            spans.push(Span { start, bytes: 0 });
        }
        if spans.len() > MAX_FIELDS {
            let message =
                format!("all invariants together are limited to {MAX_FIELDS} words of 8 bytes");
            return Err(clause.place.error(message, "watch fewer at a time"));
        }
        let index = spans.len() - 1;
        let span = &mut spans[index];
        span.bytes = span.bytes.max(reach(span) as u8);
        let (value, skipped_bytes) = (MAX_VALUES - 1 - index, start.abs_diff(span.start));
        fields.push(FieldReading { name, value, skipped_bytes, leaf });
    }
    Ok(MonitorReading { clause: clause.name.clone(), lock_offset: layout.lock_offset, fields })
}
