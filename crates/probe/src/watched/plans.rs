//! Makes a watch's plans in the background, and shares each among the processes that it fits.

use std::{
    collections::HashSet,
    sync::{Arc, Weak},
};

use contractmon_core::contract::Contracts;
use contractmon_elf::{Module, runtime};

use crate::{
    background::{Background, Job},
    plan::{Conditions, Note, Plan, PlanError},
};

/// A plan, finished or not, and what it is for.
pub(super) struct Order {
    modules: Vec<Module>,
    conditions: Conditions,
    pub(super) job: Job<Result<Arc<Plan>, PlanError>>,
}

/// What a watch remembers of its plans.
#[derive(Default)]
pub(crate) struct Plans {
    /// Those that some process waits for, or that are `last`.
    orders: Vec<Weak<Order>>,
    /// The last that had probes, which fits a forked or restarted process as it is.
    last: Option<Arc<Order>>,
    pub(super) noted: HashSet<Note>,
    /// The clauses that some process has had probes for.
    pub(crate) watched: HashSet<usize>,
}

pub(super) fn same_files(a: &[Module], b: &[Module]) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| Arc::ptr_eq(&a.binary, &b.binary))
}

impl Plans {
    pub(super) fn order(
        &mut self,
        contracts: &Arc<Contracts>,
        modules: &[Module],
        conditions: Conditions,
        background: &Background,
    ) -> Arc<Order> {
        self.orders.retain(|order| order.strong_count() > 0);
        let fits =
            |own: &Arc<Order>| same_files(&own.modules, modules) && own.conditions == conditions;
        if let Some(order) = self.orders.iter().filter_map(Weak::upgrade).find(fits) {
            return order;
        }
        let modules = modules.to_vec();
        let job = {
            let (contracts, modules) = (contracts.clone(), modules.clone());
            let conditions = conditions.clone();
            background.start(move || make(&contracts, &modules, &conditions))
        };
        let order = Arc::new(Order { modules, conditions, job });
        self.orders.push(Arc::downgrade(&order));
        order
    }

    pub(super) fn keep(&mut self, order: Arc<Order>) {
        self.last = Some(order);
    }
}

fn make(
    contracts: &Contracts,
    modules: &[Module],
    conditions: &Conditions,
) -> Result<Arc<Plan>, PlanError> {
    let plan =
        Plan::new(contracts, modules, conditions)?.with_misreadings_noted(contracts, modules);
    // The first call would otherwise have these read while its record waits.
    let callers = plan.probes.first().map(|_| 0);
    let probed: HashSet<usize> =
        plan.probes.iter().map(|probe| probe.module).chain(callers).collect();
    for binary in probed.into_iter().map(|index| &modules[index].binary) {
        binary.frames();
        // Its frames are named without it.
        if !runtime::is_c_library(binary) {
            let _ = binary.dwarf();
        }
    }
    Ok(Arc::new(plan))
}
