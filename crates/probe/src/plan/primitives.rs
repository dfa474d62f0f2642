//! The synchronisation functions of glibc and musl, and the probes that they get.
//!
//! Only those that may fail get an exit probe. The others are known to have succeeded by the time
//! of the thread's next event.

use contract_common::{
    arch::{ARGUMENTS, RESULTS},
    spec_flag, tier,
};
use contractmon_core::contract::{Leaf, Type};
use contractmon_elf::{
    Binary, Module, Symbol, clones,
    flow::Body,
    runtime,
    slide::{Rules, slide},
    threading::{self, Blocking, Implementation, LockKind, Operation, SETS_FUTURE},
};

use super::{
    Code, Plan, PlanError, Probe, Role,
    callers::CodeAddress,
    exits::{Exiting, Needs},
    libcxx,
    reads::{Read, Reads},
};

/// What a synchronisation function does. The first value of its record is the first argument.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Primitive {
    /// Takes a lock.
    Lock {
        /// For reading.
        shared: bool,
        /// It may return without the lock, so its result is probed too.
        may_fail: bool,
    },
    /// Takes a spin lock.
    SpinLock,
    /// Releases a lock.
    Unlock,
    /// The second value is the mutex.
    CondWait,
    /// Signals a condition, or raises a semaphore.
    Signal,
    /// Lowers a semaphore.
    Wait {
        /// It may return without doing so.
        may_fail: bool,
    },
    /// Waits at a barrier.
    Barrier,
    /// The second value is the state of the control word.
    Once,
    /// Waits for a thread to end.
    Join,
    /// The end of a C++ static's initialisation, or of the setting of a future. Other threads
    /// check for it inline, unseen.
    Publish,
    /// libc++'s `call_once`, whose flag is also checked inline. Its probe is a [`Self::Publish`].
    InlineOnce,
    /// A function of one of libc++'s shared or timed mutexes.
    Layered(Layered),
    /// A way into code whose own synchronisation is invisible.
    EnterOpaque {
        /// That code starts threads whose first function is in some other library.
        uses_thread_wrappers: bool,
    },
    /// The creation of a thread. The first value is the function that it starts in.
    Spawn,
}

/// A function of a lock that keeps its state behind a plain mutex, at the same address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layered {
    /// One that may fail returns `true` if it has not.
    Lock {
        /// For reading.
        shared: bool,
        /// It may return without the lock.
        may_fail: bool,
    },
    /// Releases the lock.
    Unlock {
        /// It was held for reading.
        shared: bool,
        /// One thread may hold it several times over.
        is_recursive: bool,
    },
}

impl Primitive {
    /// Whether its result says if it had any effect.
    pub fn may_fail(self) -> bool {
        matches!(
            self,
            Self::Lock { may_fail: true, .. }
                | Self::Wait { may_fail: true }
                | Self::Layered(Layered::Lock { may_fail: true, .. })
        )
    }

    /// Whether the primitives that its code calls are only part of its own work, and no events.
    fn hides_its_calls(self) -> bool {
        !matches!(self, Self::Once | Self::Layered(_) | Self::EnterOpaque { .. } | Self::Spawn)
    }
}

/// The probe for a function of the shared table. A wrapper gets none, since the function that it
/// calls has one, and new threads are seen by a tracepoint.
fn primitive_of(function: &threading::Function) -> Option<Primitive> {
    if function.implementation != Implementation::Own {
        return None;
    }
    Some(match function.operation {
        Operation::Lock { kind: LockKind::Spin, blocking: Blocking::Forever, .. } => {
            Primitive::SpinLock
        }
        Operation::Lock { shared, blocking, .. } => {
            Primitive::Lock { shared, may_fail: blocking.may_fail() }
        }
        Operation::Unlock => Primitive::Unlock,
        Operation::ConditionWait => Primitive::CondWait,
        Operation::ConditionSignal | Operation::SemaphorePost => Primitive::Signal,
        Operation::SemaphoreWait(blocking) => Primitive::Wait { may_fail: blocking.may_fail() },
        Operation::Barrier => Primitive::Barrier,
        Operation::Once { .. } => Primitive::Once,
        Operation::Join(_) => Primitive::Join,
        Operation::PublishStatic => Primitive::Publish,
        Operation::Spawn { .. } | Operation::ConditionWaitOnUniqueLock => return None,
    })
}

const USES_FUTURES: &str = "_ZNSt13__future_base12_Result_baseC2Ev";
/// Parts of the symbols that `std::latch`, `barrier`, `counting_semaphore` and `atomic::wait` leave.
const ATOMIC_WAITS: [&str; 2] = ["__atomic_wait_address", "__waiter_pool_base"];

pub(super) struct Found {
    pub(super) module: usize,
    pub(super) address: u64,
    pub(super) primitive: Primitive,
    pub(super) name: &'static str,
}

fn sets_future(symbol: &Symbol) -> bool {
    symbol.name.starts_with(SETS_FUTURE) && !clones::is_cold(&symbol.name)
}

pub(super) fn find(modules: &[Module], only_imported: bool) -> Vec<Found> {
    let is_imported =
        |name: &str| modules.iter().any(|module| module.binary.imports.contains(name));
    let is_used = |name: &str| is_imported(name) || threading::wrappers_of(name).any(is_imported);
    let mut found: Vec<Found> = Vec::new();
    for (module, Module { binary, .. }) in modules.iter().enumerate() {
        // A wrapper elsewhere, such as a sanitizer's, ends up in the C library.
        let is_home = runtime::is_c_library(binary) || module == 0 && !binary.has_interpreter;
        for symbol in binary.functions() {
            if sets_future(symbol) && found.last().is_none_or(|last| last.address != symbol.address)
            {
                let (address, primitive) = (symbol.address, Primitive::Publish);
                found.push(Found { module, address, primitive, name: SETS_FUTURE });
            }

            let Some(function) = threading::function(&symbol.name) else { continue };
            let Some(primitive) = primitive_of(function) else { continue };
            let name = function.name;
            let is_wanted = !only_imported || module == 0 || is_used(name);
            let is_new = found
                .last()
                .is_none_or(|last| (last.module, last.address) != (module, symbol.address));
            if (is_home || primitive == Primitive::Publish) && is_wanted && is_new {
                found.push(Found { module, address: symbol.address, primitive, name });
            }
        }
    }
    found.extend(libcxx::find(modules, only_imported));
    found
}

/// Whether the binary has libstdc++'s latches, barriers, semaphores or atomic waits.
pub(super) fn uses_atomic_waits(binary: &Binary) -> bool {
    binary.symbols.iter().any(|symbol| {
        symbol.name.starts_with("_Z") && ATOMIC_WAITS.iter().any(|part| symbol.name.contains(part))
    })
}

/// Whether the binary uses libstdc++'s futures, and has no symbol for the function that sets one.
pub(super) fn hides_futures(binary: &Binary) -> bool {
    binary.imports.contains(USES_FUTURES) && !binary.functions().any(sets_future)
}

/// A probe that publishes when the initialiser of libc++'s `call_once` has returned.
fn publishing_probe(module: usize, body: &Body, address: u64) -> Option<Probe> {
    let landing = slide(body, address, Rules::default())?;
    let spec = Reads::default().at(&landing, 0, tier::LOCKS, spec_flag::UNCHECKED).spec;
    Some(Probe::at(module, &landing, spec, Role::Primitive(Primitive::Publish)))
}

pub(super) fn add_probes(
    found: &Found,
    modules: &[Module],
    exiting: &Exiting,
    plan: &mut Plan,
) -> Result<(), PlanError> {
    let &Found { module, address, primitive, name } = found;
    let binary = &modules[module].binary;
    // A primitive that went unseen would make predictions wrong.
    let refusal = || {
        PlanError::Refused(format!(
            "`{name}` in {} cannot be probed; use `--evidence observed`",
            binary.path
        ))
    };
    let body = Body::at(binary, address).ok_or_else(refusal)?;
    if primitive == Primitive::InlineOnce {
        let places = libcxx::after_initialiser(&body).into_iter();
        let probes: Option<Vec<_>> =
            places.map(|place| publishing_probe(module, &body, place)).collect();
        plan.probes.extend(probes.filter(|probes| !probes.is_empty()).ok_or_else(refusal)?);
        return Ok(());
    }
    let int =
        |loads: &[i32]| Type { loads: loads.to_vec(), leaf: Leaf::Int { bytes: 4, signed: true } };
    let mut reads = vec![Read::register(ARGUMENTS[0], Type::default())];
    match primitive {
        Primitive::CondWait => reads.push(Read::register(ARGUMENTS[1], Type::default())),
        Primitive::Once => reads.push(Read::register(ARGUMENTS[0], int(&[0]))),
        Primitive::EnterOpaque { .. } => reads.clear(),
        Primitive::Spawn => reads[0] = Read::register(ARGUMENTS[2], Type::default()),
        _ => {}
    }
    let (reads, result) =
        (Reads::new(reads), Reads::new(vec![Read::register(RESULTS[0], int(&[]))]));
    let may_pass_stores = matches!(
        primitive,
        Primitive::Lock { .. } | Primitive::SpinLock | Primitive::Wait { .. } | Primitive::Join
    );
    let rules = Rules { wanted: &reads.wanted(), may_pass_stores, ..Rules::default() };
    let with_exits = || {
        exiting
            .plan(CodeAddress { module, address }, &body, rules, Needs::steady(&result))
            .ok_or_else(refusal)
    };
    // A packaged task runs inside this one, so it publishes when it returns.
    if name == SETS_FUTURE {
        let planned = with_exits()?;
        let role = Role::Primitive(primitive);
        let probes = planned.exits.iter().map(|exit| exit.outcome_probe(&result));
        plan.probes.extend(probes.map(|probe| Probe { role: role.clone(), ..probe }));
        return Ok(());
    }
    let entry = if primitive.may_fail() {
        let planned = with_exits()?;
        plan.probes.extend(planned.exits.iter().map(|exit| exit.outcome_probe(&result)));
        planned.entry
    } else {
        slide(&body, address, rules).ok_or_else(refusal)?
    };
    let spec = reads.at(&entry, 0, tier::LOCKS, 0).spec;
    plan.probes.push(Probe::at(module, &entry, spec, Role::Primitive(primitive)));
    if primitive.hides_its_calls() {
        plan.primitive_code.push(Code { module, range: body.range });
    }
    Ok(())
}
