//! Duplicates, contradictions and cycles among the clauses that describe synchronisation.

use std::collections::{BTreeMap, HashMap, VecDeque};

use contractmon_core::contract::{CallPattern, Clause, Contracts, FunctionId, Rule, Term};

use super::Warning;

/// For each sender and receiver, the first clause that joins them.
type Graph<'a> = BTreeMap<FunctionId, BTreeMap<FunctionId, &'a Clause>>;

/// Adds the `sync` clauses to a graph of functions one by one, and warns of a clause whose edge is
/// there already or closes a cycle.
pub(super) fn check(contracts: &Contracts) -> Vec<Warning> {
    let mut warnings = Vec::new();
    let mut graph = Graph::new();
    let mut edges: HashMap<String, &Clause> = HashMap::new();
    let name = |function: FunctionId| contracts.functions[function].name.as_str();
    for clause in &contracts.clauses {
        warnings.extend(opposite_lock(clause, contracts));
        let Rule::Sync { senders, receivers, .. } = &clause.rule else { continue };
        let pairs = || senders.iter().flat_map(|from| receivers.iter().map(move |to| (from, to)));
        let mut repeats = pairs().filter_map(|(from, to)| {
            let first = edges.get(&edge(from, to))?;
            let (from, to) = (name(from.function), name(to.function));
            Some(format!("`{}` at {} already puts `{from}` before `{to}`", first.name, first.place))
        });
        warnings.extend(
            repeats
                .next()
                .map(|message| Warning::new("duplicate", clause, message, "remove one of them")),
        );
        // Only earlier clauses are in the graph: one clause may join its calls both ways, as a
        // barrier does.
        let mut ways_back = senders.iter().filter_map(|from| {
            let others = receivers.iter().map(|to| to.function).filter(|&to| to != from.function);
            path(&graph, others, from.function)
        });
        warnings.extend(
            ways_back.next().map(|way_back| cycle_warning(clause, &way_back, &graph, name)),
        );
        for (from, to) in pairs() {
            edges.entry(edge(from, to)).or_insert(clause);
            graph.entry(from.function).or_default().entry(to.function).or_insert(clause);
        }
    }
    warnings
}

/// A key that is equal for two edges that differ only in how their variables are named.
fn edge(from: &CallPattern, to: &CallPattern) -> String {
    let shared = from.variables() & to.variables();
    let mut order = Vec::new();
    let mut spelling = String::new();
    for call in [from, to] {
        spelling += &format!(" {} {:?}:", call.function, call.filter);
        let arguments = call.arguments.iter().zip(1..);
        for (term, position) in arguments.chain([(&call.result, 0)]) {
            match term {
                Term::Variable(variable) if shared >> variable & 1 != 0 => {
                    order.push(variable);
                    let first = order.iter().position(|seen| *seen == variable);
                    spelling += &format!("{position}={first:?},");
                }
                Term::Literal(literal) => spelling += &format!("{position}={literal},"),
                _ => {}
            }
        }
    }
    spelling
}

/// A shortest path from one of `starts` to `goal`.
fn path(
    graph: &Graph,
    starts: impl Iterator<Item = FunctionId>,
    goal: FunctionId,
) -> Option<Vec<FunctionId>> {
    let mut queue: VecDeque<_> = starts.collect();
    let mut came_from: HashMap<_, _> = queue.iter().map(|&start| (start, None)).collect();
    while let Some(function) = queue.pop_front() {
        if function == goal {
            let mut path: Vec<_> = std::iter::successors(Some(goal), |at| came_from[at]).collect();
            path.reverse();
            return Some(path);
        }
        for &next in graph.get(&function).into_iter().flat_map(BTreeMap::keys) {
            came_from.entry(next).or_insert_with(|| {
                queue.push_back(next);
                Some(function)
            });
        }
    }
    None
}

/// The warning for a clause whose receiver already leads back to its sender, along `way_back`. A
/// single step back is a contradiction, and more are a cycle.
fn cycle_warning<'a>(
    clause: &Clause,
    way_back: &[FunctionId],
    graph: &Graph,
    name: impl Fn(FunctionId) -> &'a str,
) -> Warning {
    let hint =
        "check the arrows; calls that really meet both ways go in one clause: `a | b -> a | b`";
    if let &[to, from] = way_back {
        let other = graph[&to][&from];
        let (from, to) = (name(from), name(to));
        let message = format!(
            "this puts `{from}` before `{to}`, and `{}` at {} says the opposite",
            other.name, other.place
        );
        return Warning::new("contradiction", clause, message, hint);
    }
    let names: Vec<_> = way_back.iter().chain(way_back.first()).map(|&at| name(at)).collect();
    let clauses: Vec<_> =
        way_back.windows(2).map(|step| &*graph[&step[0]][&step[1]].name).collect();
    let message =
        format!("this closes a cycle with `{}`: {}", clauses.join("`, `"), names.join(" -> "));
    Warning::new("cycle", clause, message, hint)
}

/// Warns if a call that takes a shared lock here takes an exclusive one in another clause.
fn opposite_lock(clause: &Clause, contracts: &Contracts) -> Option<Warning> {
    let Rule::Lock { acquires, shared: true, .. } = &clause.rule else { return None };
    contracts.clauses.iter().find_map(|other| {
        let Rule::Lock { acquires: exclusive, shared: false, .. } = &other.rule else {
            return None;
        };
        let both = acquires.iter().find(|call| exclusive.contains(call))?;
        let function = contracts.functions[both.function].name.as_str();
        let message = format!(
            "`{function}` takes a shared lock here, and an exclusive one at {}",
            other.place
        );
        Some(Warning::new("contradiction", clause, message, "tell the two apart by an argument"))
    })
}
