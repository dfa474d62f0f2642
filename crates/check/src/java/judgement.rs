//! Judges what the engine finds by what only the front end knows: how the calls of a target depend
//! on each other, and how the program uses the field that holds their object.

use contractmon_core::{
    contract::{self, Clause, Known, Rule, Truth, Values, VariableSet, java::MUTABLE_PARAMETER},
    value::Value,
};

use super::{JavaProgram, body::Invocation, dependence::Dependences, hierarchy::OBJECT, jdk};
use crate::{
    graph::Assumption,
    report::Caveat,
    term::{Site, Term},
};

const LIST: &str = "java.util.List";
const QUEUE: &str = "java.util.Queue";

/// How the names of classes end whose objects each serve one request or connection.
const PER_CLIENT: [&str; 9] = [
    "Request",
    "Response",
    "Connection",
    "Exchange",
    "Converter",
    "Parser",
    "Statement",
    "Stream",
    "Transaction",
];

/// Fewer uses of a container than this may be under a lock by chance.
const MIN_LOCKED_USES: usize = 2;

/// That one variable is zero or null, and nothing else.
struct IsZero(usize, Value);

impl Values for IsZero {
    fn bound(&self) -> VariableSet {
        1 << self.0
    }

    fn get(&self, variable: usize) -> Known<'_> {
        if variable == self.0 { Known::Value(&self.1) } else { Known::Nothing }
    }

    fn are_equal(&self, _one: usize, _other: usize) -> Option<bool> {
        None
    }
}

impl JavaProgram<'_> {
    /// Whether the clause wants its first call's result not to be null, and the second call is made
    /// only where it is.
    pub(super) fn contradicts_branches(&self, clause: &Clause, target: &[Site]) -> bool {
        let (Rule::Contract { target: automaton, .. }, Some(filter), &[first, last]) =
            (&clause.rule, &clause.filter, target)
        else {
            return false;
        };
        let wants_an_object = |&position: &usize| match automaton.calls[position].result {
            contract::Term::Variable(variable) => {
                filter.judge(&IsZero(variable, Value::Int(0))) == Truth::False
            }
            _ => false,
        };
        let Some((function, _)) =
            self.call_at(first).filter(|_| automaton.first.iter().all(wants_an_object))
        else {
            return false;
        };
        let dependences = Dependences::new(&self.lifted, self.lifted.body(function));
        let Some((from, to)) = dependences.node_of(first).zip(dependences.node_of(last)) else {
            return false;
        };
        let admits_an_object = |own: &Assumption| {
            own.call != first || own.operand != 0 || own.allows(1) || own.allows(-1)
        };
        dependences.after(from, false, |_| true)[to as usize]
            && !dependences.after(from, false, admits_an_object)[to as usize]
    }

    /// What speaks against a finding. A user's own clause was written for this program, and is taken
    /// at its word. A pack's fits the idioms of any program, and so needs evidence.
    pub(super) fn judge(
        &self,
        clause: &Clause,
        target: &[Site],
        spoiler: &[Site],
    ) -> Option<Caveat> {
        let mut both = target.iter().chain(spoiler);
        if both.clone().all(|&site| self.is_in_task_on_its_own_object(site)) {
            return Some(Caveat::Confined);
        }
        clause.pack()?;
        let is_large = self.world.is_large_and_open();
        let has_no_entry = self.world.is_library() && self.options.entries.is_empty();
        let other = *spoiler.last()?;
        if is_large && both.any(|&site| self.is_in_lifecycle(site)) {
            return Some(Caveat::StartUp);
        }
        match (&clause.rule, target) {
            (Rule::Contract { target: automaton, .. }, &[first, last, ..]) => {
                let is_tested = automaton
                    .first
                    .iter()
                    .all(|&at| matches!(automaton.calls[at].result, contract::Term::Literal(_)));
                let is_fill = clause.calls().iter().any(|call| {
                    self.contracts.functions[call.function]
                        .name
                        .as_str()
                        .contains(MUTABLE_PARAMETER)
                });
                self.judge_pair([first, last], is_tested, is_fill).or_else(|| match is_large {
                    true if !self.may_meet(last, other) => Some(Caveat::Confined),
                    // Its own method has a lock for it, which may be one for each key.
                    true if self.is_locked_in_place(first) && self.is_locked_in_place(last) => {
                        Some(Caveat::Untraced)
                    }
                    _ => None,
                })
            }
            (Rule::Serial { .. }, &[call]) if is_large || has_no_entry => {
                match self.is_locked_in_place(call) {
                    // Locks that differ here most often belong to objects that differ too.
                    true => Some(Caveat::Untraced),
                    false => (!self.is_meant_for_threads(call, other)).then_some(Caveat::Confined),
                }
            }
            _ => None,
        }
    }

    /// Whether two calls are one operation. `is_tested` says that the clause wants a certain result
    /// of the first, and `is_fill` that it is about an object which the second stores.
    fn judge_pair(&self, sites: [Site; 2], is_tested: bool, is_fill: bool) -> Option<Caveat> {
        let ((function, first), (other, last)) = (self.call_at(sites[0])?, self.call_at(sites[1])?);
        if function != other {
            return None;
        }
        let dependences = Dependences::new(&self.lifted, self.lifted.body(function));
        let (from, to) = (dependences.node_of(first.site)?, dependences.node_of(last.site)?);
        let derived = dependences.derived_from(first.result);
        let is_decided = dependences.decided_by(from, &derived)[to as usize];
        let value = dependences.options(last.arguments.iter().last()?);
        let stores = jdk::stores_element(last.callee()?.selector.0) && !self.is_on(last, LIST);
        // To put back the value that was read loses nothing.
        let used = if stores { value.clone() } else { last.arguments.iter().skip(1).collect() };
        let is_passed = used.iter().any(|own| {
            derived.contains(&own.base) && (is_tested || !stores || *own != first.result)
        });
        let depends =
            is_passed || is_decided && (is_tested || !stores || !self.world.is_large_and_open());

        let has_key = !first.arguments[1].is_unknown()
            && (is_tested || stores && !last.arguments[2].is_unknown());
        let mut positions = 0..1 + usize::from(has_key);
        if !depends
            || positions.any(|at| !dependences.are_alike(first.arguments[at], last.arguments[at]))
        {
            return Some(Caveat::Unrelated);
        }
        if self.allows_for_change(&dependences, last) {
            return Some(Caveat::Handled);
        }
        // An object that was only taken out of another container is not lost.
        let is_lost = |&own: &Term| {
            !self.lifted.taken_out.contains(&own.base) && self.is_plainly_mutable(own)
        };
        (is_fill && !value.iter().any(is_lost)).then_some(Caveat::CacheFill)
    }

    /// Whether the code copes if another thread has taken away what this call is after: it tests or
    /// passes on the null that a map gives, or catches what a queue throws.
    fn allows_for_change(&self, dependences: &Dependences, call: &Invocation) -> bool {
        let Some(callee) = call.callee() else { return false };
        let (body, (name, _)) = (dependences.body, callee.selector);
        let returns =
            |value| body.returns.iter().any(|&own| dependences.options(own).contains(&value));
        let is_null_expected = body.branches.iter().any(|&(_, value)| value == call.result)
            || returns(call.result) && returns(Term::number(0));
        match name {
            "get" => is_null_expected && !self.is_on(call, LIST),
            _ => self.world.is_large_and_open() && call.is_caught && self.is_on(call, QUEUE),
        }
    }

    /// Whether the call is made through this type, or a subtype of it.
    fn is_on(&self, call: &Invocation, ty: &str) -> bool {
        call.callee().is_some_and(|callee| self.hierarchy.is_a(callee.class, ty))
    }

    /// Whether the value is mutable whatever object it is, and not just for one that may flow to it.
    fn is_plainly_mutable(&self, value: Term) -> bool {
        let Self { hierarchy, lifted, flow, .. } = self;
        let mut objects =
            flow.objects_of(&lifted.loads, value).iter().map(|&id| flow.object(id)).peekable();
        objects.peek().is_some()
            && objects.all(|own| {
                own.class == OBJECT && own.allocation.is_some()
                    || jdk::is_mutable(hierarchy, own.class)
            })
    }

    /// Whether the call seems to be made only while something is set up or taken down.
    fn is_in_lifecycle(&self, site: Site) -> bool {
        let (function, links) = (self.hierarchy.instruction_at(site).0 as usize, self.links());
        links.is_in_lifecycle[function] || links.is_constructing[function]
    }

    /// Whether two threads are likely to be at these calls, on one thread-safe container. That is so
    /// of a static one. One that an object holds often has a single user for each kind of change.
    fn may_meet(&self, target: Site, spoiler: Site) -> bool {
        let Some((field, _)) = self.receiver_field(target) else { return false };
        let Some((_, call)) = self.call_at(target) else { return false };
        if self.receiver_field(spoiler).is_none_or(|(other, _)| other != field) {
            return false;
        }
        // Old code uses these wherever it wants a list or a map, so they are no sign of threads.
        let mut objects = self.flow.objects_of(&self.lifted.loads, call.arguments[0]).iter();
        if objects.all(|&own| jdk::is_legacy(&self.hierarchy, self.flow.object(own).class)) {
            return self.is_meant_for_threads(target, spoiler);
        }
        let is_in_task = |&site: &Site| {
            self.links().is_of_one_task[self.hierarchy.instruction_at(site).0 as usize]
        };
        self.is_static(field)
            || !(self.is_on(call, QUEUE)
                || self.is_of_one_client(field)
                || [target, spoiler].iter().all(is_in_task))
    }

    /// Whether the name of the field's class says that each request or connection has its own.
    fn is_of_one_client(&self, field: i32) -> bool {
        let class =
            self.lifted.field(field).map_or("", |own| &self.hierarchy.class(own.class).name);
        PER_CLIENT.iter().any(|ending| class.trim_end_matches("Impl").ends_with(ending))
    }

    /// Whether there is a sign that threads share a container which is not thread-safe: it is static,
    /// or most of its uses are under a lock. Without one, most such containers are confined.
    fn is_meant_for_threads(&self, call: Site, other: Site) -> bool {
        let Some((field, uses)) = self.receiver_field(call) else { return false };
        if self.receiver_field(other).is_none_or(|(theirs, _)| theirs != field)
            || !self.is_static(field) && !self.is_on_field_of_this(call)
        {
            return false;
        }
        let running = uses.calls.iter().filter(|&&site| !self.is_in_lifecycle(site));
        let (locked, bare): (Vec<Site>, Vec<Site>) =
            running.partition(|&&site| self.is_locked_in_place(site));
        let is_mostly_locked = locked.len() >= MIN_LOCKED_USES && locked.len() > bare.len();
        self.is_static(field) || is_mostly_locked && self.is_locked_in_place(other)
    }
}
