//! Chooses how to see a function return: a uretprobe, its own `ret`s, or its callers' return sites.
//!
//! A uretprobe replaces the return address, which aborts a program that unwinds through it. The
//! other two ways leave the stack alone. A probe on a `ret` sees every return, but is
//! single-stepped. A return site is cheap, but sees only the calls made there. So a function that
//! may be called through a pointer gets both, and its `ret`s are a [`Backstop`].

use std::{
    cell::OnceCell,
    collections::{HashMap, HashSet},
};

use contract_common::{ProbeSpec, arch::PUSHED_BY_CALL, spec_flag, tier};
use contractmon_elf::{
    Module,
    code::Step,
    flow::Body,
    runtime,
    slide::{Landing, Rules, slide},
};

use super::{
    Backstop, Code, Conditions, Probe, Role,
    callers::{self, Branch, Callers, CodeAddress, MAX_CALLERS, Pointers},
    reads::{Located, Reads},
    walk::{Return, Walk},
};

/// In units of an emulated probe.
const STEPPED_COST: f64 = 12.0;
const URETPROBE_COST: f64 = 1.2;
/// In a near tie the other ways win, since they need fewer probes and no list of callers.
const RETURN_SITE_HANDICAP: f64 = 0.1;
/// A backstop is single-stepped for as long as its function is cold.
const BACKSTOP_HANDICAP: f64 = 1.0;

/// These see their own return address only through a caller that is not followed, or return twice.
const NEVER_HIJACKED: &[&str] =
    &["setjmp", "sigsetjmp", "getcontext", "vfork", "clone", "dlopen", "dlsym"];

fn cost(step: Step) -> f64 {
    if step == Step::Emulated { 1.0 } else { STEPPED_COST }
}

/// One place at which a function is seen to return.
#[derive(Clone)]
pub(super) struct Exit {
    module: usize,
    /// The slide began with the stack as it is at a `ret`, or just after one.
    landing: Landing,
    pub(super) on_return: bool,
    /// For a return site, the return address that leads here.
    returns_to: Option<u64>,
    is_backstop: bool,
}

pub(super) struct ExitPlan {
    pub(super) entry: Landing,
    pub(super) exits: Vec<Exit>,
    pub(super) code: Vec<Code>,
    pub(super) own_parts: usize,
    /// It may return to a place that is not among `exits`, so such places are learnt as it runs.
    pub(super) is_open_ended: bool,
    /// While all of `exits` are in place, no return is missed.
    pub(super) is_complete: bool,
    /// Other functions' calls hit its backstop, and nothing outside its library calls it.
    pub(super) may_defer_backstop: bool,
}

/// What is asked of a function's exits.
#[derive(Clone, Copy)]
pub(super) struct Needs<'a> {
    pub(super) result: &'a Reads,
    pub(super) may_hijack: bool,
    pub(super) may_have_backstop: bool,
    /// Only the stack matters: an exit may be seen late, or again by a pass that made no call.
    pub(super) is_approximate: bool,
}

impl<'a> Needs<'a> {
    /// For probes that stay in for as long as their tier is on.
    pub(super) fn steady(result: &'a Reads) -> Self {
        Self { result, may_hijack: true, may_have_backstop: false, is_approximate: false }
    }
}

impl Exit {
    pub(super) fn at_ret(Return { module, landing }: Return, is_backstop: bool) -> Self {
        Self { module, landing, on_return: false, returns_to: None, is_backstop }
    }

    fn with_role(
        &self,
        result: &Reads,
        tier: u8,
        flags: u8,
        role: impl FnOnce(Vec<super::Reading>) -> Role,
    ) -> Probe {
        let has_returned = self.on_return || self.returns_to.is_some();
        // A `ret` may be shared with calls that are not watched.
        let flags = flags | if has_returned { spec_flag::UNCHECKED } else { 0 };
        // When a uretprobe fires, the registers are as the function left them.
        let unmoved = Landing::unmoved(self.landing.address, self.landing.step);
        let landing = if self.on_return { &unmoved } else { &self.landing };
        let frame_offset = if has_returned { -PUSHED_BY_CALL } else { 0 };
        let Located { spec, readings } = result.at(landing, frame_offset, tier, flags);
        Probe { on_return: self.on_return, ..Probe::at(self.module, landing, spec, role(readings)) }
    }

    pub(super) fn probe(&self, callee: usize, result: &Reads) -> Probe {
        let role = |readings: Vec<_>| Role::Exit {
            callee,
            result: readings[0],
            returns_to: self.returns_to,
        };
        Probe {
            backstop: self.is_backstop.then_some(Backstop::Returns(callee)),
            ..self.with_role(result, tier::CALLS, spec_flag::CLOSES, role)
        }
    }

    /// The end of a call that runs a task. The kernel side does not track it, since the task may
    /// have a stack of its own.
    pub(super) fn task_probe(&self, callee: usize) -> Probe {
        let role = |_| Role::TaskStop { callee, returns_to: self.returns_to };
        Probe {
            backstop: self.is_backstop.then_some(Backstop::Returns(callee)),
            ..self.with_role(&Reads::default(), tier::CALLS, spec_flag::UNCHECKED, role)
        }
    }

    pub(super) fn outcome_probe(&self, result: &Reads) -> Probe {
        self.with_role(result, tier::LOCKS, 0, |_| Role::Outcome { returns_to: self.returns_to })
    }
}

/// One way to see all of a function's returns.
struct Way {
    cost: f64,
    entry: Landing,
    exits: Vec<Exit>,
    is_open_ended: bool,
}

/// Chooses the exits of any function of one process.
pub(super) struct Exiting<'a> {
    modules: &'a [Module],
    callers: HashMap<CodeAddress, Callers>,
    calls_of_wrappers: OnceCell<HashMap<CodeAddress, Vec<Branch>>>,
    is_unwinding_possible: bool,
    may_hijack: bool,
    conditions: &'a Conditions,
}

impl<'a> Exiting<'a> {
    pub(super) fn new(
        modules: &'a [Module],
        functions: &[CodeAddress],
        conditions: &'a Conditions,
    ) -> Self {
        let generated =
            || conditions.has_generated_code.then(|| "it runs generated code".to_owned());
        let hazard = runtime::unwinding_hazard(modules).or_else(generated);
        if let Some(reason) = hazard.as_ref().or(conditions.no_uretprobes.as_ref()) {
            log::debug!("no uretprobes: {reason}");
        }
        Self {
            modules,
            callers: callers::survey(modules, functions),
            calls_of_wrappers: OnceCell::new(),
            is_unwinding_possible: hazard.is_some(),
            may_hijack: hazard.is_none() && conditions.no_uretprobes.is_none(),
            conditions,
        }
    }

    /// The direct calls of a function.
    pub(super) fn calls_of(&self, function: CodeAddress) -> Vec<Branch> {
        self.callers.get(&function).map(|callers| callers.calls.clone()).unwrap_or_default()
    }

    pub(super) fn is_unwinding_possible(&self) -> bool {
        self.is_unwinding_possible
    }

    /// Backstops go in and out while the program runs, which only quick links allow.
    pub(super) fn allows_backstops(&self) -> bool {
        !self.conditions.has_slow_removal()
    }

    /// A tail call leaves its caller's caller as the return address. A probe on the jump tells the
    /// report which line really made the call.
    pub(super) fn tail_call_probes(&self, function: CodeAddress, callee: usize) -> Vec<Probe> {
        let is_fixable =
            |jump: &&Branch| jump.is_users(function, self.modules) && jump.is_emulated();
        let jumps = self.callers.get(&function).into_iter().flat_map(|callers| &callers.jumps);
        let probes = jumps.filter(is_fixable).take(MAX_CALLERS).map(|jump| {
            let address = jump.outline().address;
            Probe::at(
                jump.module,
                &Landing::unmoved(address, Step::Emulated),
                ProbeSpec { tier: tier::CALLS, ..ProbeSpec::default() },
                Role::TailCall { callee, address },
            )
        });
        probes.collect()
    }

    /// The places that the function returns to when a wrapper has tail-called it. Were they
    /// only learnt, a rare caller of a busy wrapper would have its first call in doubt.
    pub(super) fn past_wrappers(&self, function: CodeAddress, needs: Needs) -> Vec<Exit> {
        let mut jumps = self.callers.get(&function).into_iter().flat_map(|callers| &callers.jumps);
        if !jumps.any(|jump| jump.is_users(function, self.modules)) {
            return Vec::new();
        }
        let all = self
            .calls_of_wrappers
            .get_or_init(|| callers::calls_of_wrappers(self.modules, &self.callers));
        let site =
            |call: &Branch| CodeAddress { module: call.module, address: call.outline().next };
        // Wrappers may tail-call each other, or be tail-called by the function itself.
        let mut seen: HashSet<_> = self.callers[&function].calls.iter().map(site).collect();
        let sites =
            all.get(&function).into_iter().flatten().map(site).filter(|&at| seen.insert(at));
        let exits = (sites.take(MAX_CALLERS)).filter_map(|site| {
            at_return_site(self.modules, site, needs, self.is_unwinding_possible)
        });
        exits.collect()
    }

    /// For a function whose own entry is dear: the callers to probe in its place. `None` unless
    /// they are all cheap, and are all its callers or can have a backstop for the others.
    pub(super) fn cheap_callers(
        &self,
        function: CodeAddress,
        may_have_backstop: bool,
    ) -> Option<&Callers> {
        self.callers.get(&function).filter(|callers| {
            callers.are_cheap_to_probe()
                && match callers.pointers {
                    Pointers::Nobody => true,
                    Pointers::Unlikely => may_have_backstop && !self.conditions.has_generated_code,
                    Pointers::Likely => false,
                }
        })
    }

    /// The cheapest way to see the function return. `None` if its entry cannot be probed.
    pub(super) fn plan(
        &self,
        function: CodeAddress,
        body: &Body,
        rules: Rules,
        needs: Needs,
    ) -> Option<ExitPlan> {
        let CodeAddress { module, address } = function;
        let entry = slide(body, address, rules)?;
        let mut walk = Walk::from(self.modules, function);
        // One probe cannot be sure to fire after another on the same instruction.
        walk.is_complete &= !walk.returns.iter().any(|ret| ret.landing.address == entry.address);
        walk.returns.retain(|ret| ret.landing.address != entry.address);
        let rets = |is_backstop| -> Vec<Exit> {
            walk.returns.iter().map(|ret| Exit::at_ret(ret.clone(), is_backstop)).collect()
        };
        let unknown = Callers { pointers: Pointers::Likely, ..Callers::default() };
        let callers = self.callers.get(&function).unwrap_or(&unknown);
        let at_sites: Vec<Exit> = (callers.calls.iter().take(MAX_CALLERS))
            .filter_map(|call| {
                let site = CodeAddress { module: call.module, address: call.outline().next };
                at_return_site(self.modules, site, needs, self.is_unwinding_possible)
            })
            .collect();
        let has_all_sites = at_sites.len() == callers.calls.len();
        let site_cost = at_sites.iter().map(|exit| cost(exit.landing.step)).sum::<f64>()
            / at_sites.len().max(1) as f64;
        let way = |exit_cost: f64, exits, is_open_ended| Way {
            cost: cost(entry.step) + exit_cost,
            entry: entry.clone(),
            exits,
            is_open_ended,
        };

        let mut ways = Vec::from_iter(self.by_uretprobe(function, body, rules, needs, &walk));
        let is_exact = has_all_sites && callers.shows_all_returns();
        let has_backstop = needs.may_have_backstop && !is_exact;
        // Unlike plain probes on shared `ret`s, a backstop comes out when others make those busy.
        let is_shared = has_backstop && walk.shares_returns(self.modules);
        if walk.is_complete && !is_shared {
            ways.push(way(STEPPED_COST, rets(false), false));
        }
        // Deferring puts a first call from an unknown site in doubt. That is too likely in the user's
        // own code, and in the C library, which calls much of itself through tables.
        let binary = &self.modules[module].binary;
        let may_defer_backstop = is_shared
            && binary.is_system_library()
            && !runtime::is_c_library(binary)
            && callers.is_only_linked_by_name
            && callers.pointers < Pointers::Likely
            && callers.calls.iter().chain(&callers.jumps).all(|own| own.module == module);
        // Without a backstop, a call through a pointer is lost while its return site is learnt.
        let may_lose_rare_calls = self.conditions.prefers_cheap_probes()
            && has_all_sites
            && callers.pointers < Pointers::Likely
            && callers.jumps.iter().all(|jump| module != 0 && jump.module == module)
            && callers.calls.iter().any(|call| call.module != module);
        let both = [rets(has_backstop), at_sites.clone()].concat();
        if has_backstop {
            ways.push(way(site_cost.max(1.0) + BACKSTOP_HANDICAP, both.clone(), true));
        } else if is_exact || may_lose_rare_calls && !needs.is_approximate {
            ways.push(way(site_cost + RETURN_SITE_HANDICAP, at_sites, true));
        }
        let cheapest = ways.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost));
        let Way { entry, exits, is_open_ended, .. } =
            cheapest.unwrap_or_else(|| way(0.0, both, true));
        Some(ExitPlan {
            entry,
            exits,
            code: walk.code,
            own_parts: walk.own_parts,
            is_open_ended,
            is_complete: walk.is_complete || is_exact,
            may_defer_backstop,
        })
    }

    fn by_uretprobe(
        &self,
        CodeAddress { module, address }: CodeAddress,
        body: &Body,
        rules: Rules,
        needs: Needs,
        walk: &Walk,
    ) -> Option<Way> {
        let mut names = self.modules[module].binary.symbols_at(address).iter();
        // The kernel applies a uretprobe to every process that has any probe at that place in the
        // file, whichever PID it is for. A library's other users may be unwinding.
        let is_safe = self.may_hijack
            && needs.may_hijack
            && module == 0
            && !walk.reads_return_address
            && !names.any(|symbol| NEVER_HIJACKED.contains(&symbol.name.trim_start_matches('_')))
            && !body.is_jump_destination(address);
        let entry = slide(body, address, Rules { keep_stack_pointer: true, ..rules })
            .filter(|_| is_safe)?;
        let exit = Exit {
            on_return: true,
            ..Exit::at_ret(Return { module, landing: entry.clone() }, false)
        };
        Some(Way {
            cost: cost(entry.step) + URETPROBE_COST,
            entry,
            exits: vec![exit],
            is_open_ended: false,
        })
    }
}

pub(super) fn at_return_site(
    modules: &[Module],
    CodeAddress { module, address }: CodeAddress,
    needs: Needs,
    is_unwinding_possible: bool,
) -> Option<Exit> {
    let body = Body::at(&modules[module].binary, address.checked_sub(1)?)?;
    body.call_before(address)?;
    // After a call that never returned, a pass that joins here would look like its return.
    let may_pass_joins = !is_unwinding_possible || needs.is_approximate;
    if !may_pass_joins && body.is_jump_destination(address) {
        return None;
    }
    let wanted = needs.result.wanted();
    let rules = Rules {
        wanted: &wanted,
        may_pass_joins,
        may_pass_stores: needs.is_approximate,
        may_spill_result: true,
        ..Rules::default()
    };
    let landing = slide(&body, address, rules)?;
    Some(Exit { returns_to: Some(address), ..Exit::at_ret(Return { module, landing }, false) })
}
