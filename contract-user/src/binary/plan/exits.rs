//! Chooses how to see a function return: a uretprobe, its own exits, or its callers' return sites.
//!
//! A uretprobe replaces the return address, which aborts a program that unwinds through it. The
//! other two ways leave the stack alone.

use std::collections::{HashMap, HashSet};

use contract_common::{CALL_BYTES, Site, site_flag, tier};

use super::{Code, Conditions, Probe, Role, reads::Reads};
use crate::binary::{
    Module, Symbol, SymbolKind,
    callers::{Sought, find_uses},
    code::{Destination, Step, step_of},
    flow::Body,
    runtime,
    slide::{Landing, Rules, slide},
};

/// Functions followed through tail calls.
const MAX_PARTS: usize = 32;
const MAX_RETURN_SITES: usize = 256;

/// In units of an emulated probe.
const STEPPED_COST: f64 = 12.0;
const URETPROBE_COST: f64 = 1.2;

/// These see their own return address only through a caller that is not followed, or return twice.
const NEVER_HIJACKED: &[&str] =
    &["setjmp", "sigsetjmp", "getcontext", "vfork", "clone", "dlopen", "dlsym"];

fn cost(step: Step) -> f64 {
    if step == Step::Emulated { 1.0 } else { STEPPED_COST }
}

#[derive(Clone)]
pub(super) struct Exit {
    module: usize,
    /// The slide began with the stack as it is at a `ret`, or just after one.
    landing: Landing,
    pub(super) on_return: bool,
    /// For a return site, the return address that leads here.
    returns_to: Option<u64>,
}

pub(super) struct ExitPlan {
    pub(super) entry: Landing,
    pub(super) exits: Vec<Exit>,
    pub(super) code: Vec<Code>,
    pub(super) own_parts: usize,
    pub(super) is_open_ended: bool,
}

impl Exit {
    fn with_role(
        &self,
        result: &Reads,
        tier: u8,
        flags: u8,
        role: impl FnOnce(Vec<super::Reading>) -> Role,
    ) -> Probe {
        let has_returned = self.on_return || self.returns_to.is_some();
        // A `ret` may be shared with calls that are not watched.
        let flags = flags | if has_returned { site_flag::UNCHECKED } else { 0 };
        // When a uretprobe fires, the registers are as the function left them.
        let unmoved = Landing::unmoved(self.landing.address, self.landing.step);
        let landing = if self.on_return { &unmoved } else { &self.landing };
        let (site, readings) = result.at(landing, if has_returned { -8 } else { 0 }, tier, flags);
        Probe {
            module: self.module,
            address: landing.address,
            on_return: self.on_return,
            step: landing.step,
            site,
            role: role(readings),
        }
    }

    pub(super) fn probe(&self, callee: usize, result: &Reads) -> Probe {
        let role = |readings: Vec<_>| Role::Exit {
            callee,
            result: readings[0],
            returns_to: self.returns_to,
        };
        self.with_role(result, tier::CALLS, site_flag::CLOSES, role)
    }

    pub(super) fn outcome_probe(&self, result: &Reads) -> Probe {
        self.with_role(result, tier::LOCKS, 0, |_| Role::Outcome { returns_to: self.returns_to })
    }
}

#[derive(Default)]
struct Callers {
    sites: Vec<(usize, u64)>,
    /// The kernel would not emulate one of those calls.
    has_dear_calls: bool,
    tail_calls: Vec<(usize, u64)>,
    /// It may be called in ways that `sites` misses.
    escapes: bool,
    /// Only its own library does that, as for a table of its exported functions.
    escapes_only_at_home: bool,
}

/// What a function's code says of its exits.
#[derive(Default)]
struct Walk {
    code: Vec<Code>,
    own_parts: usize,
    returns: Vec<Exit>,
    is_complete: bool,
    reads_return_address: bool,
}

pub(super) struct Exiting<'a> {
    modules: &'a [Module],
    callers: HashMap<(usize, u64), Callers>,
    is_unwinding_possible: bool,
    may_hijack: bool,
    is_thrifty: bool,
}

impl<'a> Exiting<'a> {
    /// Looks for the callers of all `functions` in one pass over each module.
    pub(super) fn new(
        modules: &'a [Module],
        functions: &[(usize, u64)],
        conditions: &Conditions,
    ) -> Self {
        let generated =
            || conditions.has_generated_code.then(|| "it runs generated code".to_owned());
        let hazard = runtime::unwinding_hazard(modules).or_else(generated);
        if let Some(reason) = hazard.as_ref().or(conditions.no_uretprobes.as_ref()) {
            log::debug!("no uretprobes: {reason}");
        }
        let exported: Vec<Vec<&str>> = functions
            .iter()
            .map(|&(module, address)| {
                modules[module]
                    .binary
                    .symbols_at(address)
                    .iter()
                    .filter(|symbol| symbol.is_exported)
                    .map(|symbol| &*symbol.name)
                    .collect()
            })
            .collect();
        let mut callers: HashMap<_, Callers> = HashMap::new();
        let mut escapes_abroad = HashSet::new();
        for (index, module) in modules.iter().enumerate() {
            let sought = functions.iter().zip(&exported).map(|(&(home, address), names)| Sought {
                address: (home == index).then_some(address),
                exported_as: names,
            });
            for (function, uses) in
                functions.iter().zip(find_uses(&module.binary, &sought.collect::<Vec<_>>()))
            {
                let all = callers.entry(*function).or_default();
                all.sites.extend(uses.calls.iter().map(|call| (index, call.next_ip())));
                all.has_dear_calls |=
                    uses.calls.iter().any(|call| step_of(call) != Some(Step::Emulated));
                // No fix goes inside the library that defines the function.
                let is_fixable =
                    (index == 0 || index != function.0) && !runtime::is_c_library(&module.binary);
                let jumps = uses
                    .tail_calls
                    .iter()
                    .filter(|jump| is_fixable && step_of(jump) == Some(Step::Emulated));
                all.tail_calls.extend(jumps.map(|jump| (index, jump.ip())));
                all.escapes |= uses.escapes;
                if uses.escapes && (index == 0 || index != function.0) {
                    escapes_abroad.insert(*function);
                }
            }
        }
        // What is looked up by name at run time leaves no trace in the code.
        let looks_up = modules.iter().any(|module| {
            module.binary.imports.contains("dlsym") && runtime::loads_code(&module.binary)
        });
        for (function, names) in functions.iter().zip(&exported) {
            let all = callers.entry(*function).or_default();
            all.escapes |= looks_up && !names.is_empty();
            // A call by a name with several definitions or versions may be bound to any of them.
            let is_ambiguous = names.iter().any(|name| {
                exports(modules, name).any(|(module, symbol)| (module, symbol.address) != *function)
            });
            all.escapes |= is_ambiguous;
            all.escapes_only_at_home = !escapes_abroad.contains(function) && !is_ambiguous;
        }
        Self {
            modules,
            callers,
            is_unwinding_possible: hazard.is_some(),
            may_hijack: hazard.is_none() && conditions.no_uretprobes.is_none(),
            is_thrifty: conditions.is_thrifty,
        }
    }

    pub(super) fn is_unwinding_possible(&self) -> bool {
        self.is_unwinding_possible
    }

    /// A tail call leaves its caller's caller as the return address. A probe on the jump tells the
    /// report which line really made the call.
    pub(super) fn tail_call_probes(
        &self,
        module: usize,
        address: u64,
        callee: usize,
    ) -> Vec<Probe> {
        let jumps = self
            .callers
            .get(&(module, address))
            .into_iter()
            .flat_map(|callers| &callers.tail_calls);
        let site = Site { tier: tier::CALLS, ..Site::default() };
        let probes = jumps.take(MAX_RETURN_SITES).map(|&(module, address)| Probe {
            module,
            address,
            on_return: false,
            step: Step::Emulated,
            site,
            role: Role::TailCall { callee, address },
        });
        probes.collect()
    }

    /// For a function whose own entry is dear: the `call` instructions to probe in its place, with
    /// their return sites. `None` unless they are all of its calls, and all cheap.
    pub(super) fn at_calls(
        &self,
        module: usize,
        address: u64,
        result: &Reads,
    ) -> Option<Vec<(usize, u64, Exit)>> {
        let callers = self
            .callers
            .get(&(module, address))
            .filter(|callers| !callers.escapes && !callers.has_dear_calls)?;
        let calls = callers.sites.iter().map(|&(module, site)| {
            Some((
                module,
                site - CALL_BYTES,
                at_return_site(self.modules, module, site, result, self.is_unwinding_possible)?,
            ))
        });
        (1..=MAX_RETURN_SITES).contains(&callers.sites.len()).then(|| calls.collect())?
    }

    /// The cheapest way that misses no return. `None` if the entry cannot be probed.
    /// With `needs_running_calls`, the returns of calls that began before the probes count too.
    pub(super) fn plan(
        &self,
        (module, address): (usize, u64),
        body: &Body,
        rules: Rules,
        result: &Reads,
        needs_running_calls: bool,
    ) -> Option<ExitPlan> {
        let entry = slide(body, address, rules)?;
        let mut walk = self.walk(module, address);
        // One probe cannot be sure to fire after another on the same instruction.
        walk.is_complete &= !walk.returns.iter().any(|exit| exit.landing.address == entry.address);
        walk.returns.retain(|exit| exit.landing.address != entry.address);
        let mean_cost = |exits: &[Exit]| {
            exits.iter().map(|exit| cost(exit.landing.step)).sum::<f64>()
                / exits.len().max(1) as f64
        };

        let mut options: Vec<(f64, Landing, Vec<Exit>, bool)> = Vec::new();
        let names = self.modules[module].binary.symbols_at(address);
        let is_special = names
            .iter()
            .any(|symbol| NEVER_HIJACKED.contains(&symbol.name.trim_start_matches('_')));
        // The kernel applies a uretprobe to every process that has any probe at that place in the
        // file, whichever PID it is for. A library's other users may be unwinding.
        if self.may_hijack
            && module == 0
            && !needs_running_calls
            && !walk.reads_return_address
            && !is_special
            && !body.is_branch_target(address)
            && let Some(landing) = slide(body, address, Rules { keep_stack_pointer: true, ..rules })
        {
            let exit = Exit { module, landing: landing.clone(), on_return: true, returns_to: None };
            options.push((cost(landing.step) + URETPROBE_COST, landing, vec![exit], false));
        }
        if walk.is_complete {
            options.push((
                cost(entry.step) + STEPPED_COST,
                entry.clone(),
                walk.returns.clone(),
                false,
            ));
        }
        let callers = self
            .callers
            .get(&(module, address))
            .filter(|callers| callers.sites.len() <= MAX_RETURN_SITES);
        let sites = callers.iter().flat_map(|callers| &callers.sites);
        let at_sites: Vec<Exit> = sites
            .filter_map(|&(module, site)| {
                at_return_site(self.modules, module, site, result, self.is_unwinding_possible)
            })
            .collect();
        if let Some(callers) = callers.filter(|callers| callers.sites.len() == at_sites.len()) {
            let is_used_abroad = callers.sites.iter().any(|(caller, _)| *caller != module);
            if !callers.escapes || self.is_thrifty && callers.escapes_only_at_home && is_used_abroad
            {
                // Fewer probes, and no dependence on having found every caller, win a near tie.
                const HANDICAP: f64 = 0.1;
                options.push((
                    cost(entry.step) + mean_cost(&at_sites) + HANDICAP,
                    entry.clone(),
                    at_sites.clone(),
                    true,
                ));
            }
        }
        let cheapest = options.into_iter().min_by(|a, b| a.0.total_cmp(&b.0));
        let (_, entry, exits, is_open_ended) =
            cheapest.unwrap_or_else(|| (0.0, entry, [walk.returns, at_sites].concat(), true));
        Some(ExitPlan { entry, exits, code: walk.code, own_parts: walk.own_parts, is_open_ended })
    }

    /// Follows cold parts and tail calls: the call is not over until one of those returns.
    fn walk(&self, module: usize, address: u64) -> Walk {
        let mut walk = Walk { is_complete: true, ..Walk::default() };
        let mut work = vec![(module, address)];
        let mut tails = Vec::new();
        while let Some((module, target)) = work.pop() {
            let binary = &self.modules[module].binary;
            if walk
                .code
                .iter()
                .chain(&tails)
                .any(|code| code.module == module && code.range.contains(&target))
            {
                continue;
            }
            let Some(body) =
                Body::at(binary, target).filter(|_| walk.code.len() + tails.len() < MAX_PARTS)
            else {
                walk.is_complete = false;
                continue;
            };
            let exits = body.exits(binary);
            walk.reads_return_address |= exits.reads_return_address;
            for instruction in &exits.returns {
                let landing =
                    step_of(instruction).map(|step| Landing::unmoved(instruction.ip(), step));
                walk.is_complete &= landing.is_some();
                walk.returns.extend(landing.map(|landing| Exit {
                    module,
                    landing,
                    on_return: false,
                    returns_to: None,
                }));
            }
            for jump in exits.jumps {
                let targets = match jump {
                    Destination::Local(target) => vec![(module, target)],
                    Destination::Named(name) => self.exported(name),
                    Destination::Unknown => Vec::new(),
                };
                walk.is_complete &= !targets.is_empty();
                work.extend(targets);
            }
            let is_cold = binary
                .symbols_at(body.range.start)
                .iter()
                .any(|symbol| symbol.name.contains(".cold"));
            let parts = if walk.code.is_empty() || is_cold { &mut walk.code } else { &mut tails };
            parts.push(Code { module, range: body.range });
        }
        walk.own_parts = walk.code.len();
        walk.code.append(&mut tails);
        walk
    }

    /// Wherever the loader may have bound `name`; nowhere if an IFUNC decides.
    fn exported(&self, name: &str) -> Vec<(usize, u64)> {
        let found: Vec<_> = exports(self.modules, name).collect();
        let is_plain = found.iter().all(|(_, symbol)| symbol.kind == SymbolKind::Function);
        found
            .into_iter()
            .filter(|_| is_plain)
            .map(|(module, symbol)| (module, symbol.address))
            .collect()
    }
}

fn exports<'a>(modules: &'a [Module], name: &'a str) -> impl Iterator<Item = (usize, &'a Symbol)> {
    let all = modules
        .iter()
        .enumerate()
        .flat_map(|(index, module)| module.binary.functions().map(move |symbol| (index, symbol)));
    all.filter(move |(_, symbol)| symbol.is_exported && &*symbol.name == name)
}

pub(super) fn at_return_site(
    modules: &[Module],
    module: usize,
    address: u64,
    result: &Reads,
    is_unwinding_possible: bool,
) -> Option<Exit> {
    let body = Body::at(&modules[module].binary, address.checked_sub(1)?)?;
    body.call_before(address)?;
    // A handler that joins the normal path here would look like a return.
    if is_unwinding_possible && body.is_branch_target(address) {
        return None;
    }
    let wanted = result.wanted();
    let rules = Rules {
        wanted: &wanted,
        may_pass_joins: !is_unwinding_possible,
        may_spill_result: true,
        ..Rules::default()
    };
    Some(Exit {
        module,
        landing: slide(&body, address, rules)?,
        on_return: false,
        returns_to: Some(address),
    })
}
