//! Puts what the analysis found into names and source lines.

use std::collections::BTreeMap;

use contractmon_core::{
    contract::{Clause, LockAddress, short_name},
    trace::Location,
};

use crate::{
    Facts,
    frames::{Event, Frames, Point},
    locks::Lock,
    rivals::Clash,
    sequences::Instance,
    term::{Base, Site, Term},
    threads::ThreadIndex,
    unify::{Bindings, Fit},
};
use crate::{
    points_to::Likeness,
    report::{CallReport, Certainty, Finding, LockReport, Problem, Side, Span},
};

pub(crate) fn clash(frames: &Frames, clause: &Clause, clash: &Clash) -> Finding {
    let side = |instance: &Instance, which: usize| Side {
        thread: clash.threads.map(|threads| thread_name(frames, threads[which], instance.span[0])),
        calls: instance.events.iter().map(|&event| call(frames, event)).collect(),
    };
    Finding {
        spoiler: Some(side(clash.spoiler, 1)),
        caveat: clash.caveat,
        ..finding(
            frames,
            clause,
            clash.problem,
            clash.is_certain,
            &clash.target.bindings,
            side(clash.target, 0),
            clash.target.span,
        )
    }
    .completed()
}

pub(crate) fn unguarded(
    frames: &Frames,
    clause: &Clause,
    event: Event,
    fit: &Fit,
    lock: &LockAddress,
) -> Finding {
    let thread = frames.actors(event.point).threads().next();
    let side = Side {
        thread: thread.map(|thread| thread_name(frames, thread, event.point)),
        calls: vec![call(frames, event)],
    };
    let is_certain = fit.likeness == Likeness::Same;
    Finding {
        needs_lock: Some(lock.place.text()),
        ..finding(
            frames,
            clause,
            Problem::Unguarded,
            is_certain,
            &fit.bindings,
            side,
            [event.point; 2],
        )
    }
    .completed()
}

fn finding(
    frames: &Frames,
    clause: &Clause,
    problem: Problem,
    is_certain: bool,
    bindings: &Bindings,
    target: Side,
    span: [Point; 2],
) -> Finding {
    let facts = frames.facts;
    let values = clause.variables.iter().zip(bindings).filter_map(|(name, bound)| {
        let bound = (*bound)?;
        let text = bound.text(facts);
        Some((
            name.clone(),
            text.map_or_else(|| value(facts, bound.value), |text| text.to_string()),
        ))
    });
    Finding {
        contract: clause.name.clone(),
        evidence: "static",
        problem,
        certainty: if is_certain { Certainty::Certain } else { Certainty::Possible },
        clause: clause.place.text(),
        defined_at: clause.place.to_string(),
        values: BTreeMap::from_iter(values),
        target,
        spoiler: None,
        needs_lock: None,
        caveat: None,
        scope: lowest_common_caller(frames, span),
        other_callers: 0,
        advice: clause.advice.clone().unwrap_or_default(),
        suppress: String::new(),
        fingerprint: String::new(),
    }
}

fn call(frames: &Frames, event: Event) -> CallReport {
    let facts = frames.facts;
    let report =
        |lock: Lock| LockReport { lock: value(facts, lock.address), shared: lock.is_shared };
    CallReport {
        function: facts.graph.name(event.callee),
        location: locate(facts, frames.site(event.point)),
        locks: frames.held_before(event.point).into_iter().map(report).collect(),
    }
}

pub(crate) fn locate(facts: &Facts, site: Site) -> Location {
    facts.graph.program.locate(site)
}

/// Goes down through the inlined calls that both ends of the span are in.
fn lowest_common_caller(frames: &Frames, span: [Point; 2]) -> Span {
    let facts = frames.facts;
    let sites = span.map(|point| frames.site(point));
    let mut ends = sites.map(|site| locate(facts, site));
    let mut function = facts.graph.name(frames.frame(span[0].frame).function);
    let [first, last] = sites.map(|site| facts.graph.program.inline_stack(site));
    for (first, last) in first.iter().rev().zip(last.iter().rev()) {
        function = first.function.clone().unwrap_or(function);
        if first != last || ends[0].function == first.function {
            for (end, inlined) in ends.iter_mut().zip([first, last]) {
                *end = Location { address: end.address.take(), ..inlined.clone() };
            }
            break;
        }
    }
    let [from, to] = ends;
    Span { function, from, to }
}

fn thread_name(frames: &Frames, thread: ThreadIndex, point: Point) -> String {
    let Facts { graph, threads, .. } = *frames.facts;
    let pooled = frames.frame(point.frame).entry.filter(|_| threads.pool == Some(thread));
    let entry = pooled.unwrap_or(threads.all[thread].entry);
    match graph.function(entry).thread_name {
        Some(name) => name.to_owned(),
        None if graph.main == Some(entry) => "main".to_owned(),
        None => short_name(&graph.name(entry)),
    }
}

/// Such as `table+8`, `*registry` or `the object made at shop.c:12`.
pub(crate) fn value(facts: &Facts, term: Term) -> String {
    let graph = facts.graph;
    if let Some(spelt) = graph.program.spell(graph, term) {
        return spelt;
    }
    let mut offset = i64::from(term.offset);
    let name = match term.base {
        Base::Number => return offset.to_string(),
        Base::NamedLock => return facts.contracts.clauses[term.offset as usize].name.clone(),
        Base::Global => {
            let variable = graph.program.variable_at(term);
            offset = variable.offset;
            variable.name
        }
        Base::Import(import) => graph.name(import),
        Base::ThreadLocal => return "a thread-local".to_owned(),
        Base::Stack(function) => {
            return format!("a local of {}", short_name(&graph.name(function)));
        }
        Base::Made(site) => format!("the object made at {}", locate(facts, site)),
        Base::Result(site) => format!("the result at {}", locate(facts, site)),
        Base::Load(id) if graph.loads.root(term) == Base::Global => {
            let address = value(facts, graph.loads.address(id));
            if address.contains('+') { format!("*({address})") } else { format!("*{address}") }
        }
        _ if facts.points_to.simplest(term) != term => {
            return value(facts, facts.points_to.simplest(term));
        }
        Base::Parameter(function, index) => {
            format!("argument {} of {}", usize::from(index) + 1, short_name(&graph.name(function)))
        }
        Base::Load(_) if matches!(graph.loads.root(term), Base::Element(_)) => {
            return "?".to_owned();
        }
        Base::Load(id) => format!("*({})", value(facts, graph.loads.address(id))),
        Base::Unknown
        | Base::Negation(_)
        | Base::Computed(_)
        | Base::Element(_)
        | Base::Merged(..) => {
            return "?".to_owned();
        }
    };
    if offset == 0 { name } else { format!("{name}{offset:+}") }
}
