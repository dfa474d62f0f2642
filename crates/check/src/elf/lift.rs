//! Follows values through each function, callees first, and keeps only its calls and their order.
//!
//! A function's blocks are walked in order, each from the merged states of those before it. A
//! loop's later turns are not known when its head is first met, so each pass notes which cells the
//! loops change, and the next pass gives those a merged value at the head. A call is applied from
//! the callee's summary.

use contractmon_elf::arch::lifted::{Condition, Flow, Operation, Relation};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    blocks::{self, Block, Blocks},
    containers,
    image::{Image, site_at},
    leaks::{self, Kept},
    lifter::{ARGUMENT_REGISTERS, CALLER_SAVED, FIRST_VECTOR, Instruction, RESULT, Translator},
    machine::Machine,
    state::{Cell, Comparison, Difference, MergeOption, State},
    summary::{self, Pass, Summary},
};
use crate::{
    graph::{Assumption, Call, Graph, Node, Step, Undecoded},
    progress::Progress,
    role::Role,
    term::{ArgumentSet, Arguments, Base, FunctionIndex, Site, Store, Term},
};

/// Each pass finds the cells that one more level of loops changes.
const MAX_PASSES: usize = 5;
/// How much of the stack a callee is taken to see through a pointer into it.
const VISIBLE_BYTES: i32 = 64;

/// Fills in the nodes and calls of each function of `graph`.
pub(super) fn all(image: &Image, graph: &mut Graph, progress: &Progress) {
    let order = &image.bottom_up;
    let by_role =
        |role| Summary { never_returns: role == Role::NeverReturns, ..Summary::default() };
    let mut summaries: Vec<_> =
        graph.functions.iter().map(|function| by_role(function.role)).collect();
    let mut translator = Translator::default();
    let mut was_called = vec![false; summaries.len()];
    for (done, &function) in order.iter().enumerate() {
        progress.step("reading functions", done, order.len());
        // The role stands for the body, in a graph that carries its own C library.
        if graph.function(function).role != Role::Plain {
            continue;
        }
        let blocks = blocks::of(image, function, |callee| summaries[callee as usize].never_returns);
        if blocks.has_undecoded_code {
            graph
                .undecoded
                .push(Undecoded { function, callees: blocks::possible_callees(image, function) });
        }
        if blocks.blocks.is_empty() {
            continue;
        }
        let mut lifter = Lifter {
            image,
            graph,
            summaries: &summaries,
            function,
            changed_in_loop: vec![Vec::new(); blocks.blocks.len()],
            kept_in_loop: FxHashMap::default(),
            blocks: &blocks,
            results: FxHashMap::default(),
        };
        let mut pass = Pass::default();
        for _ in 0..MAX_PASSES {
            pass = Pass::default();
            if lifter.walk(&mut pass, &mut translator) {
                break;
            }
            pass.unshared.clear();
        }
        graph.jump_tables += blocks.jump_tables;
        for callee in pass.calls.iter().flat_map(|call| &call.callees) {
            was_called[*callee as usize] = true;
        }
        let own = graph.function(function);
        let has_other_callers =
            was_called[function as usize] || own.is_address_taken || own.is_exported;
        summaries[function as usize] = summary::keep(graph, function, pass, has_other_callers);
    }
}

/// A node that leads on to a block, whose first node may not exist yet.
struct Exit {
    node: usize,
    block: u32,
}

struct Lifter<'a> {
    image: &'a Image<'a>,
    graph: &'a Graph<'a>,
    summaries: &'a [Summary],
    function: FunctionIndex,
    blocks: &'a Blocks,
    /// For each block that heads a loop, the cells that the loop changes.
    changed_in_loop: Vec<Vec<Cell>>,
    /// For each block that heads a loop, what is still kept when the loop comes round.
    kept_in_loop: FxHashMap<u32, Kept>,
    /// For the results worth a test, the call that each came from.
    results: FxHashMap<Term, Site>,
}

impl Lifter<'_> {
    fn site_of(&self, block: u32) -> Site {
        site_at(self.blocks.code[self.blocks.blocks[block as usize].code.start].address())
    }

    /// Returns whether the loops changed nothing that was not known already.
    fn walk(&mut self, pass: &mut Pass, translator: &mut Translator) -> bool {
        let blocks = &self.blocks.blocks;
        let mut heads_loop = vec![false; blocks.len()];
        for (index, block) in (0..).zip(blocks) {
            block
                .next
                .iter()
                .filter(|&&next| next <= index)
                .for_each(|&head| heads_loop[head as usize] = true);
        }
        let mut entering: Vec<Option<Box<State>>> = vec![None; blocks.len()];
        entering[0] = Some(Box::new(State::on_entry(self.function)));
        let (mut first_nodes, mut edges) = (Vec::new(), Vec::new());
        let mut is_stable = true;
        for (index, block) in (0..).zip(blocks) {
            first_nodes.push(pass.nodes.len() as u32);
            let Some(mut state) = entering[index as usize].take() else { continue };
            for &cell in &self.changed_in_loop[index as usize] {
                let merged = cell.merged_at(self.site_of(index));
                let before = state.cell_mut(cell).map(|own| std::mem::replace(own, merged.into()));
                before.into_iter().for_each(|value| state.kept.rename(value, merged));
                pass.merges.extend(before.map(|value| MergeOption { merged, value }));
            }
            if heads_loop[index as usize] {
                state.compared = None;
                if let Some(kept) = self.kept_in_loop.get(&index) {
                    state.kept.merge(kept);
                }
                entering[index as usize] = Some(state.clone());
            }
            let state = self.run_block(block, *state, pass, translator, &mut edges);
            for &next in &block.next {
                let site = self.site_of(next);
                match &mut entering[next as usize] {
                    Some(head) if next <= index => {
                        let mut kept = state.kept.clone();
                        let changed = &mut self.changed_in_loop[next as usize];
                        for Difference { cell, value } in head.differences(&state) {
                            pass.merges.push(MergeOption { merged: cell.merged_at(site), value });
                            kept.rename(value, cell.merged_at(site));
                            if !changed.contains(&cell) {
                                changed.push(cell);
                                is_stable = false;
                            }
                        }
                        if head.kept.merge(&kept) {
                            self.kept_in_loop.insert(next, head.kept.clone());
                            is_stable = false;
                        }
                    }
                    Some(other) => other.merge(&state, site, &mut pass.merges),
                    empty => *empty = Some(Box::new(state.clone())),
                }
            }
        }
        for Exit { node, block } in edges {
            pass.nodes[node].next.push(first_nodes[block as usize]);
        }
        is_stable
    }

    /// Adds the block's nodes, and to `edges` those that lead on to other blocks.
    fn run_block(
        &mut self,
        block: &Block,
        state: State,
        pass: &mut Pass,
        translator: &mut Translator,
        edges: &mut Vec<Exit>,
    ) -> State {
        let Pass { nodes, calls, stores, merges, arrays, unshared, at_exit } = pass;
        let mut machine = Machine {
            image: self.image,
            loads: &self.graph.loads,
            state,
            stores,
            merges,
            arrays,
            site: Site::default(),
        };
        let code = &self.blocks.code[block.code.clone()];
        let mut tail = None;
        for instruction in code {
            let operation = translator.operation(instruction);
            machine.site = site_at(instruction.address());
            if let Operation::Call(_) = operation {
                calls.push(self.call(&mut machine, instruction, unshared));
                tail = Some(append(nodes, tail, Step::Call(calls.len() as u32 - 1)));
            } else {
                machine.run(operation);
            }
        }
        let tail = tail.unwrap_or_else(|| append(nodes, None, Step::Pass));
        let last = &code[code.len() - 1];

        let tested = machine.state.compared.zip(last.condition());
        let taken = tested.and_then(|(compared, condition)| self.assumption(compared, condition));
        let branch = |nodes: &mut Vec<Node>, is_taken: bool| match taken {
            Some(taken) => {
                let goes_on = taken.goes_on.map(|holds| holds == is_taken);
                append(nodes, Some(tail), Step::Assume(Assumption { goes_on, ..taken }))
            }
            None => tail,
        };
        for (position, &next) in block.next.iter().enumerate() {
            edges.push(Exit { node: branch(nodes, position == 1), block: next });
        }

        if !block.has_tail_call && last.flow() != Flow::Return {
            return machine.state;
        }
        let onward = machine.state.clone();
        let mut leaves = (last.flow() == Flow::Return).then_some(tail);
        if block.has_tail_call {
            let call = self.call(&mut machine, last, unshared);
            let returns = call
                .only_callee()
                .is_none_or(|callee| !self.summaries[callee as usize].never_returns);
            calls.push(call);
            let before = branch(nodes, true);
            leaves = Some(append(nodes, Some(before), Step::Call(calls.len() as u32 - 1)))
                .filter(|_| returns);
        }
        if leaves.is_some() {
            append(nodes, leaves, Step::Return);
            // Code lies below 2 GiB, so the top bit gives the exit a name that no block has.
            let site = Site(self.site_of(0).0 | 1 << 31);
            match at_exit {
                Some(exit) => exit.merge(&machine.state, site, machine.merges),
                None => *at_exit = Some(machine.state),
            }
        }
        onward
    }

    /// What taking a branch says about the result of a call, if it tests one.
    fn assumption(&self, compared: Comparison, condition: Condition) -> Option<Assumption> {
        let Comparison { mut value, number: mut operand } = compared;
        if let (Base::Negation(site), Relation::Equal | Relation::NotEqual) =
            (value.base, condition.relation)
        {
            value.base = Base::Result(site);
            operand ^= 1;
        }
        let goes_on = match condition.relation {
            Relation::Equal => [false, true, false],
            Relation::NotEqual => [true, false, true],
            Relation::Less => [true, false, false],
            Relation::LessOrEqual => [true, true, false],
            Relation::Greater => [false, false, true],
            Relation::GreaterOrEqual => [false, true, true],
        };
        let call = *self.results.get(&value)?;
        Some(Assumption { call, operand, is_signed: condition.is_signed, goes_on })
    }

    fn call(
        &mut self,
        machine: &mut Machine,
        instruction: &Instruction,
        unshared: &mut Vec<(Site, ArgumentSet)>,
    ) -> Call {
        let site = site_at(instruction.address());
        let destination = machine.read(instruction.destination_operand());
        let callee = self.image.function_at(destination);
        let arguments: [Term; ARGUMENT_REGISTERS] =
            std::array::from_fn(|index| machine.state.registers[index]);
        let mut memory: Vec<Store> = (arguments.iter().filter(|argument| argument.is_stack()))
            .flat_map(|&argument| machine.state.words_from(argument, VISIBLE_BYTES))
            .map(|word| Store { address: word.address, value: word.value })
            .collect();
        memory.sort_unstable();
        memory.dedup();
        let mut call = Call {
            site,
            destination,
            callees: callee.into_iter().collect(),
            arguments: Arguments::from_iter(arguments),
            result: Base::Result(site).into(),
            memory: memory.into(),
        };
        let unknown = Summary::default();
        let summary = callee.map_or(&unknown, |callee| &self.summaries[callee as usize]);
        let has_body = callee.is_some_and(|callee| !self.graph.function(callee).nodes.is_empty());
        let function = callee.map(|callee| self.graph.function(callee));
        let kept = leaks::pass(&mut machine.state, &call, function, summary.keeps);
        unshared.extend((kept != ArgumentSet::NONE).then_some((site, kept)));
        for &argument in arguments.iter().filter(|argument| argument.is_stack()) {
            if !has_body || machine.state.word(argument).is_some_and(|value| !value.may_point()) {
                machine.state.forget(argument, 1);
            }
        }
        if let Some(callee) = callee {
            self.apply_callee(machine, &mut call, callee);
        }
        let registers = &mut machine.state.registers;
        for index in (0..CALLER_SAVED).filter(|&index| !summary.preserved[index]) {
            registers[index] = if index == RESULT { call.result } else { Term::UNKNOWN };
        }
        if !has_body {
            registers[FIRST_VECTOR..].fill(Term::UNKNOWN);
        }
        machine.state.compared = None;
        call
    }

    /// Works out the call's result, and what it leaves in memory.
    fn apply_callee(&mut self, machine: &mut Machine, call: &mut Call, callee: FunctionIndex) {
        let (graph, summary) = (self.graph, &self.summaries[callee as usize]);
        let function = graph.function(callee);
        let made = Term::from(Base::Made(call.site));
        let is_made = |term: Term| matches!(term.base, Base::Made(_));
        let in_caller = |term: Term| match term.base {
            // Each call of an allocating wrapper is an allocation site of its own.
            base if is_made(term) && base == summary.result.base => made.plus(term.offset),
            _ => {
                graph.loads.substitute(term, callee, &call.arguments, &|at| machine.state.word(at))
            }
        };
        let result = match function.role {
            Role::Allocates | Role::Constructs => made,
            Role::FindsThreadLocal => Term { base: Base::ThreadLocal, ..call.arguments[0] },
            _ if is_made(summary.result) => in_caller(summary.result),
            _ if function.is_named || summary.result.is_unknown() => call.result,
            _ => in_caller(summary.result),
        };
        let stores: SmallVec<[_; 4]> = summary
            .stores
            .iter()
            .map(|store| Store { address: in_caller(store.address), value: in_caller(store.value) })
            .collect();
        for Store { address, value } in stores {
            if value.may_point() {
                machine.stores.push(Store { address, value });
            }
            machine.state.store(address, 8, value);
        }
        let result =
            containers::apply(self.image.function(callee), machine, call).unwrap_or(result);
        if function.role == Role::ConstructsChild {
            machine.store(made, 8, call.arguments[0]);
        }
        if matches!(function.role, Role::Constructs | Role::ConstructsChild) {
            for (position, argument) in call.arguments.iter().enumerate() {
                let is_inside = position > 0
                    && matches!(argument.base, Base::Parameter(_, index) if usize::from(index) != position || argument.offset != 0);
                if is_inside || matches!(argument.base, Base::Stack(_) | Base::Global) {
                    machine.store(argument, 8, made);
                }
            }
        }
        let is_new = matches!(function.role, Role::Allocates | Role::Constructs);
        if result.base == made.base && (is_new || summary.keeps_result) {
            machine.state.kept.add(made.base);
        }
        call.result = result;
        if function.is_named
            || matches!(
                function.role,
                Role::Forks
                    | Role::Locks { success: Some(_), .. }
                    | Role::LocksLibrary { success: Some(_) }
            )
        {
            self.results.insert(result, call.site);
        } else if let Base::Result(inner) = result.base
            && inner != call.site
        {
            self.results.insert(result.base.into(), inner);
        }
    }
}

fn append(nodes: &mut Vec<Node>, after: Option<usize>, step: Step) -> usize {
    let index = nodes.len();
    nodes.push(Node { step, next: SmallVec::new() });
    if let Some(after) = after {
        nodes[after].next.push(index as u32);
    }
    index
}
