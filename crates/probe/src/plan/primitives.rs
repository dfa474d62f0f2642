//! The synchronisation functions of glibc and musl, and the probes that they get.
//!
//! Only those that may fail get an exit probe. The others are known to have succeeded by the time
//! of the thread's next event.

use contract_common::{register, site_flag, tier};
use contractmon_core::contract::{Leaf, Type};
use contractmon_elf::{
    Binary, Module, Symbol,
    flow::Body,
    runtime,
    slide::{Rules, slide},
};

use super::{
    Code, Plan, PlanError, Probe, Role,
    exits::{Exiting, Needs},
    libcxx,
    reads::{Read, Reads},
};

/// The first value of a record is the first argument.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Primitive {
    Lock {
        shared: bool,
        may_fail: bool,
    },
    SpinLock,
    Unlock,
    /// The second value is the mutex.
    CondWait,
    Signal,
    Wait {
        may_fail: bool,
    },
    Barrier,
    /// The second value is the state of the control word.
    Once,
    Join,
    /// The end of a C++ static's initialisation, or of the setting of a future. Other threads
    /// check for it inline, unseen.
    Publish,
    /// libc++'s `call_once`, whose flag is also checked inline. Its probe is a [`Self::Publish`].
    InlineOnce,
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
        shared: bool,
        may_fail: bool,
    },
    Unlock {
        shared: bool,
        is_recursive: bool,
    },
}

impl Primitive {
    pub fn may_fail(self) -> bool {
        matches!(
            self,
            Self::Lock { may_fail: true, .. }
                | Self::Wait { may_fail: true }
                | Self::Layered(Layered::Lock { may_fail: true, .. })
        )
    }

    /// Whether the primitives that its code calls are no more than its means.
    fn hides_its_calls(self) -> bool {
        !matches!(self, Self::Once | Self::Layered(_) | Self::EnterOpaque { .. } | Self::Spawn)
    }
}

const fn lock(shared: bool, may_fail: bool) -> Primitive {
    Primitive::Lock { shared, may_fail }
}

/// The other C11 functions call these in both C libraries.
const NAMES: &[(Primitive, &[&str])] = &[
    (lock(false, false), &["pthread_mutex_lock", "pthread_rwlock_wrlock", "mtx_lock", "flockfile"]),
    (Primitive::SpinLock, &["pthread_spin_lock"]),
    (
        lock(false, true),
        &[
            "pthread_mutex_trylock",
            "pthread_mutex_timedlock",
            "pthread_mutex_clocklock",
            "pthread_rwlock_trywrlock",
            "pthread_rwlock_timedwrlock",
            "pthread_rwlock_clockwrlock",
            "pthread_spin_trylock",
            "mtx_trylock",
            "mtx_timedlock",
            "ftrylockfile",
        ],
    ),
    (lock(true, false), &["pthread_rwlock_rdlock"]),
    (
        lock(true, true),
        &["pthread_rwlock_tryrdlock", "pthread_rwlock_timedrdlock", "pthread_rwlock_clockrdlock"],
    ),
    (
        Primitive::Unlock,
        &["pthread_mutex_unlock", "pthread_rwlock_unlock", "pthread_spin_unlock", "funlockfile"],
    ),
    (
        Primitive::CondWait,
        &["pthread_cond_wait", "pthread_cond_timedwait", "pthread_cond_clockwait"],
    ),
    (
        Primitive::Signal,
        &[
            "pthread_cond_signal",
            "pthread_cond_broadcast",
            "cnd_signal",
            "cnd_broadcast",
            "sem_post",
        ],
    ),
    (Primitive::Wait { may_fail: false }, &["sem_wait"]),
    (Primitive::Wait { may_fail: true }, &["sem_trywait", "sem_timedwait", "sem_clockwait"]),
    (Primitive::Barrier, &["pthread_barrier_wait"]),
    (Primitive::Once, &["pthread_once"]),
    (
        Primitive::Join,
        &[
            "pthread_join",
            "pthread_tryjoin_np",
            "pthread_timedjoin_np",
            "pthread_clockjoin_np",
            "thrd_join",
        ],
    ),
    (Primitive::Publish, &["__cxa_guard_release"]),
];

/// Functions that a program may import, and the probed ones that they call.
const WRAPPERS: &[(&str, &str)] = &[
    ("mtx_unlock", "pthread_mutex_unlock"),
    ("cnd_wait", "pthread_cond_wait"),
    ("cnd_wait", "pthread_cond_timedwait"),
    ("cnd_timedwait", "pthread_cond_timedwait"),
    ("call_once", "pthread_once"),
];

/// `std::__future_base::_State_baseV2::_M_do_set`, which gives a future its result. A packaged task
/// runs inside it, so it publishes when it returns.
const SETS_FUTURE: &str = "_ZNSt13__future_base13_State_baseV29_M_do_setE";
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
    symbol.name.starts_with(SETS_FUTURE) && !symbol.name.contains(".cold")
}

pub(super) fn find(modules: &[Module], only_imported: bool) -> Vec<Found> {
    let is_imported =
        |name: &str| modules.iter().any(|module| module.binary.imports.contains(name));
    let is_used = |name: &str| {
        is_imported(name)
            || WRAPPERS.iter().any(|(wrapper, inner)| *inner == name && is_imported(wrapper))
    };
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

            // A static link may keep only the internal name.
            let plain = symbol.name.trim_start_matches('_');
            let is_named = |name: &&&str| name.trim_start_matches('_') == plain;
            let Some((primitive, name)) = NAMES
                .iter()
                .find_map(|(primitive, names)| Some((*primitive, *names.iter().find(is_named)?)))
            else {
                continue;
            };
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
    let (site, _) = Reads::new(Vec::new()).at(&landing, 0, tier::LOCKS, site_flag::UNCHECKED);
    Some(Probe::at(module, &landing, site, Role::Primitive(Primitive::Publish)))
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
    let mut reads = vec![Read::register(register::RDI, Type::default())];
    match primitive {
        Primitive::CondWait => reads.push(Read::register(register::RSI, Type::default())),
        Primitive::Once => reads.push(Read::register(register::RDI, int(&[0]))),
        Primitive::EnterOpaque { .. } => reads.clear(),
        Primitive::Spawn => reads[0] = Read::register(register::RDX, Type::default()),
        _ => {}
    }
    let (reads, result) =
        (Reads::new(reads), Reads::new(vec![Read::register(register::RAX, int(&[]))]));
    let may_pass_stores = matches!(
        primitive,
        Primitive::Lock { .. } | Primitive::SpinLock | Primitive::Wait { .. } | Primitive::Join
    );
    let rules = Rules { wanted: &reads.wanted(), may_pass_stores, ..Rules::default() };
    let with_exits = || {
        exiting.plan((module, address), &body, rules, Needs::steady(&result)).ok_or_else(refusal)
    };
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
    let (site, _) = reads.at(&entry, 0, tier::LOCKS, 0);
    plan.probes.push(Probe::at(module, &entry, site, Role::Primitive(primitive)));
    if primitive.hides_its_calls() {
        plan.primitive_code.push(Code { module, range: body.range });
    }
    Ok(())
}
