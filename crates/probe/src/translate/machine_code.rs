//! Shows a process's machine code to [`between`](contractmon_core::budget::between), for one clause.

use contractmon_core::budget::between::{Code, Effect, Step};
use contractmon_elf::{
    Module,
    arch::{Flow, Instruction, Outline},
    code::{self, Destination, outline},
    flow::Body,
    runtime,
};
use rustc_hash::{FxHashMap, FxHashSet};

/// A function is read together with its cold parts and what it tail-calls, up to this many.
const MAX_PARTS: usize = 8;
const MAX_INSTRUCTIONS: usize = 20_000;

/// The C library's functions that call nothing which a contract could name. A `*` ends a prefix.
const SELF_CONTAINED: &str = "mem* strlen strnlen strcmp strncmp strchr strrchr strstr strcpy strncpy \
    stpcpy strcat pthread_mutex_* pthread_rwlock_* pthread_spin_* pthread_cond_* pthread_barrier_wait \
    pthread_self sem_post sem_wait sem_trywait sched_yield usleep nanosleep sleep clock_nanosleep \
    clock_gettime gettimeofday time syscall __errno_location __tls_get_addr";
/// Those that may call others of its functions, but none of the program's.
const WITHIN_LIBRARY: &str = "malloc calloc realloc free strdup read write send recv poll printf \
    fprintf snprintf sprintf puts fputs putchar fwrite fflush __printf_chk __fprintf_chk \
    __snprintf_chk __sprintf_chk __memcpy_chk rand random rand_r";
const NEVER_RETURNING: &str = "abort exit _exit __stack_chk_fail __assert_fail __cxa_throw \
    __cxa_rethrow _Unwind_Resume";

fn is_among(list: &str, name: &str) -> bool {
    let fits =
        |own: &str| own.strip_suffix('*').map_or(own == name, |prefix| name.starts_with(prefix));
    list.split_whitespace().any(fits)
}

/// One of the clause's functions.
pub(super) struct Named {
    /// In the process.
    pub(super) address: u64,
    /// Only the calls at its cold sites are seen.
    pub(super) is_divided: bool,
}

/// Functions are named by where they start in the process.
pub(super) struct MachineCode<'a> {
    pub(super) modules: &'a [Module],
    pub(super) named: &'a [Named],
    /// The return addresses of the calls that have probes of their own.
    pub(super) cold_sites: &'a FxHashSet<u64>,
}

impl MachineCode<'_> {
    fn home_of(&self, named: &Named) -> Option<(&Module, u64)> {
        Module::find(self.modules, named.address).map(|(module, own)| (&self.modules[module], own))
    }

    /// What a call or jump does if it goes to one of the clause's functions.
    fn effect_if_named(&self, module: &Module, to: Destination, next: u64) -> Option<Effect<u64>> {
        let is_meant = |named: &&Named| match to {
            Destination::Local(address) => named.address == address.wrapping_add(module.bias),
            Destination::Named(name) => self.home_of(named).is_some_and(|(home, address)| {
                home.binary.symbols_at(address).iter().any(|symbol| *symbol.name == *name)
            }),
            Destination::Unknown => false,
        };
        let is_divided = self.named.iter().filter(is_meant).map(|named| named.is_divided).max()?;
        let is_seen = !is_divided || self.cold_sites.contains(&next.wrapping_add(module.bias));
        Some(if is_seen { Effect::Watched } else { Effect::Hidden })
    }

    /// Another library's code is not read, so all but the C library's plainest functions may hide a call.
    fn effect_of_import(&self, name: &str) -> Effect<u64> {
        let is_in_libc = |named: &Named| {
            named.is_divided
                && self.home_of(named).is_none_or(|(home, _)| runtime::is_c_library(&home.binary))
        };
        let is_harmless = is_among(SELF_CONTAINED, name)
            || is_among(WITHIN_LIBRARY, name) && !self.named.iter().any(is_in_libc);
        if is_harmless { Effect::Harmless } else { Effect::Hidden }
    }

    /// The instructions of a function and of all that it jumps to.
    fn instructions(&self, module: &Module, start: u64) -> Option<Vec<Instruction>> {
        let (mut bodies, mut work): (Vec<Body>, _) = (Vec::new(), vec![start]);
        while let Some(address) = work.pop() {
            if bodies.len() == MAX_PARTS || bodies.iter().any(|body| body.range.contains(&address))
            {
                continue;
            }
            let body = Body::at(&module.binary, address)?;
            work.extend(body.exits(&module.binary).jumps.into_iter().filter_map(|to| match to {
                Destination::Local(address) if self.effect_if_named(module, to, 0).is_none() => {
                    Some(address)
                }
                _ => None,
            }));
            bodies.push(body);
        }
        let all: Vec<Instruction> = bodies.into_iter().flat_map(|body| body.instructions).collect();
        (all.len() <= MAX_INSTRUCTIONS && outline(all.first()?).address == start).then_some(all)
    }
}

impl Code for MachineCode<'_> {
    type Function = u64;

    fn function_at(&self, return_address: u64) -> Option<u64> {
        let (module, own) = Module::find(self.modules, return_address.wrapping_sub(1))?;
        let Module { binary, bias } = &self.modules[module];
        Some(binary.function_range(own)?.start.wrapping_add(*bias))
    }

    fn steps(&self, function: u64) -> Option<Vec<Step<u64>>> {
        let (module, start) = Module::find(self.modules, function)?;
        let module = &self.modules[module];
        let mut instructions = self.instructions(module, start)?;
        // Padding that nothing leads to would pass for a handler of exceptions.
        let mut places = FxHashMap::default();
        let mut index = 0;
        instructions.retain(|instruction| {
            let Outline { address, flow, .. } = outline(instruction);
            places.insert(address, index);
            index += usize::from(flow != Flow::Padding);
            flow != Flow::Padding
        });
        let place_of =
            |address: u64| places.get(&address).copied().filter(|&at| at < instructions.len());
        let mut steps = Vec::new();
        let mut leaving = Vec::new();
        for instruction in &instructions {
            let Outline { flow, next, .. } = outline(instruction);
            let mut step = Step {
                returns_to: None,
                effect: Effect::Harmless,
                next: Vec::new(),
                is_exit: false,
            };
            let mut falls_through = !matches!(flow, Flow::Jump | Flow::Return);
            let to = || code::destination(&module.binary, instruction);
            let effect = |to, next| {
                self.effect_if_named(module, to, next).unwrap_or_else(|| match to {
                    Destination::Local(address) => Effect::Call(address.wrapping_add(module.bias)),
                    Destination::Named(name) => self.effect_of_import(name),
                    Destination::Unknown => Effect::Hidden,
                })
            };
            match flow {
                Flow::Return => step.is_exit = true,
                Flow::Call => {
                    (step.effect, step.returns_to) =
                        (effect(to(), next), Some(next.wrapping_add(module.bias)));
                    falls_through = !matches!(to(), Destination::Named(name) if is_among(NEVER_RETURNING, name));
                }
                Flow::Jump | Flow::ConditionalJump => match to() {
                    Destination::Local(address) if let Some(place) = place_of(address) => {
                        step.next.push(place)
                    }
                    to => {
                        // A tail call is a step of its own, since a conditional one may not be taken.
                        let effect = match effect(to, 0) {
                            Effect::Call(_) => Effect::Hidden,
                            effect => effect,
                        };
                        step.next.push(instructions.len() + leaving.len());
                        leaving.push(Step {
                            returns_to: None,
                            effect,
                            next: Vec::new(),
                            is_exit: true,
                        });
                        // Or it is a `switch`, which may lead anywhere.
                        if to == Destination::Unknown {
                            step.next.extend(0..instructions.len());
                        }
                    }
                },
                _ => {}
            }
            step.next.extend(place_of(next).filter(|_| falls_through));
            // Code that runs off its end goes on in some other function, unless a call never returned.
            if falls_through && place_of(next).is_none() && flow != Flow::Call {
                (step.effect, step.is_exit) = (Effect::Hidden, true);
            }
            steps.push(step);
        }
        steps.append(&mut leaving);
        Some(steps)
    }
}
