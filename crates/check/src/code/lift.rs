//! Follows values through each function, callees first, and keeps only its calls and their order.

use iced_x86::{ConditionCode, FlowControl, Instruction, InstructionInfoFactory, Mnemonic};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    Assumption, Call, Node, Program, Step,
    blocks::{self, Block, Blocks},
    machine::Machine,
    state::{CALLER_SAVED, Cell, RAX, State, VECTORS},
};
use crate::{
    known::Role,
    progress::Progress,
    term::{ARGUMENTS, Arguments, Base, FunctionIndex, Site, Term},
};

/// Each pass finds the cells that one more level of loops changes.
const MAX_PASSES: usize = 5;
/// How much of the stack a callee is taken to see through a pointer into it.
const VISIBLE_BYTES: i32 = 64;

/// What a caller needs to know of a function, in that function's terms.
#[derive(Clone, Default)]
struct Summary {
    never_returns: bool,
    /// Gcc keeps values in the registers that it knows a callee to leave alone.
    preserved: [bool; CALLER_SAVED],
    result: Term,
    /// The pointers that it leaves behind its arguments.
    stores: Vec<(Term, Term)>,
}

/// One walk over a function's blocks.
#[derive(Default)]
struct Pass {
    nodes: Vec<Node>,
    calls: Vec<Call>,
    stores: Vec<(Term, Term)>,
    merges: Vec<(Base, Term)>,
    at_exit: Option<State>,
}

pub(super) fn all(program: &mut Program, order: &[FunctionIndex], progress: &Progress) {
    let by_role =
        |role| Summary { never_returns: role == Role::NeverReturns, ..Summary::default() };
    let mut summaries: Vec<_> =
        program.functions.iter().map(|function| by_role(function.role)).collect();
    let mut info = InstructionInfoFactory::new();
    for (done, &function) in order.iter().enumerate() {
        progress.step("reading functions", done, order.len());
        // The role stands for the body, in a program that carries its own C library.
        if program.function(function).role != Role::Plain {
            continue;
        }
        let blocks =
            blocks::of(program, function, |callee| summaries[callee as usize].never_returns);
        if blocks.has_undecoded_code {
            program.undecoded.push((function, blocks::possible_callees(program, function)));
        }
        if blocks.blocks.is_empty() {
            continue;
        }
        let mut lifter = Lifter {
            program,
            summaries: &summaries,
            function,
            changed_in_loop: vec![Vec::new(); blocks.blocks.len()],
            blocks: &blocks,
            results: FxHashMap::default(),
        };
        let mut pass = Pass::default();
        for _ in 0..MAX_PASSES {
            pass = Pass::default();
            if lifter.walk(&mut pass, &mut info) {
                break;
            }
        }
        program.jump_tables += blocks.jump_tables;
        summaries[function as usize] = program.keep(function, pass);
    }
}

struct Lifter<'a> {
    program: &'a Program<'a>,
    summaries: &'a [Summary],
    function: FunctionIndex,
    blocks: &'a Blocks,
    /// For each block that heads a loop, the cells that the loop changes.
    changed_in_loop: Vec<Vec<Cell>>,
    /// For the results worth a test, the call that each came from.
    results: FxHashMap<Term, Site>,
}

impl Lifter<'_> {
    fn site_of(&self, block: u32) -> Site {
        self.blocks.code[self.blocks.blocks[block as usize].code.start].ip() as Site
    }

    /// Returns whether the loops changed nothing that was not known already.
    fn walk(&mut self, pass: &mut Pass, info: &mut InstructionInfoFactory) -> bool {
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
                pass.merges.extend(before.map(|before| (merged, before)));
            }
            if heads_loop[index as usize] {
                entering[index as usize] = Some(state.clone());
            }
            let state = self.run_block(block, *state, pass, info, &mut edges);
            for &next in &block.next {
                let site = self.site_of(next);
                match &mut entering[next as usize] {
                    Some(head) if next <= index => {
                        let changed = &mut self.changed_in_loop[next as usize];
                        for (cell, value) in head.differences(&state) {
                            pass.merges.push((cell.merged_at(site), value));
                            if !changed.contains(&cell) {
                                changed.push(cell);
                                is_stable = false;
                            }
                        }
                    }
                    Some(other) => {
                        other.merge(&state, site, &mut |to, from| pass.merges.push((to, from)))
                    }
                    empty => *empty = Some(Box::new(state.clone())),
                }
            }
        }
        for (node, block) in edges {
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
        info: &mut InstructionInfoFactory,
        edges: &mut Vec<(usize, u32)>,
    ) -> State {
        let Pass { nodes, calls, stores, merges, at_exit } = pass;
        let mut machine =
            Machine { program: self.program, info, state, compared: None, stores, merges };
        let code = &self.blocks.code[block.code.clone()];
        let mut tail = None;
        for instruction in code {
            let is_call =
                matches!(instruction.flow_control(), FlowControl::Call | FlowControl::IndirectCall);
            if is_call && instruction.mnemonic() == Mnemonic::Call {
                calls.push(self.call(&mut machine, instruction));
                tail = Some(append(nodes, tail, Step::Call(calls.len() as u32 - 1)));
            } else {
                machine.run(instruction);
            }
        }
        let tail = tail.unwrap_or_else(|| append(nodes, None, Step::Pass));
        let last = &code[code.len() - 1];

        let tested = machine.compared.filter(|_| last.is_jcc_short_or_near());
        let tested = tested.and_then(|(term, operand)| match (term.base, last.condition_code()) {
            (Base::Negation(site), ConditionCode::e | ConditionCode::ne) => {
                Some((*self.results.get(&Term { base: Base::Result(site), ..term })?, operand ^ 1))
            }
            _ => Some((*self.results.get(&term)?, operand)),
        });
        let branch = |nodes: &mut Vec<Node>, is_taken| match tested {
            Some((call, operand)) => {
                let assumption =
                    Assumption { call, condition: last.condition_code(), operand, is_taken };
                append(nodes, Some(tail), Step::Assume(assumption))
            }
            None => tail,
        };
        for (position, &next) in block.next.iter().enumerate() {
            edges.push((branch(nodes, position == 1), next));
        }

        if !block.has_tail_call && last.flow_control() != FlowControl::Return {
            return machine.state;
        }
        let onward = machine.state.clone();
        let mut leaves = (last.flow_control() == FlowControl::Return).then_some(tail);
        if block.has_tail_call {
            let call = self.call(&mut machine, last);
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
            let site = self.site_of(0) | 1 << 31;
            match at_exit {
                Some(exit) => exit
                    .merge(&machine.state, site, &mut |to, from| machine.merges.push((to, from))),
                None => *at_exit = Some(machine.state),
            }
        }
        onward
    }

    fn call(&mut self, machine: &mut Machine, instruction: &Instruction) -> Call {
        let site = instruction.ip() as Site;
        let target = machine.read(instruction, 0);
        let callee = self.program.function_at(target);
        let arguments: Arguments = std::array::from_fn(|index| machine.state.registers[index]);
        let mut memory: Vec<(Term, Term)> =
            (arguments.iter().filter(|argument| argument.is_stack()))
                .flat_map(|&argument| machine.state.words_from(argument, VISIBLE_BYTES))
                .map(|word| (word.address, word.value))
                .collect();
        memory.sort_unstable();
        memory.dedup();
        let mut call = Call {
            site,
            target,
            callees: callee.into_iter().collect(),
            arguments,
            result: Base::Result(site).into(),
            memory: memory.into(),
        };
        let unknown = Summary::default();
        let summary = callee.map_or(&unknown, |callee| &self.summaries[callee as usize]);
        let has_body = callee.is_some_and(|callee| !self.program.function(callee).nodes.is_empty());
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
            registers[index] = if index == RAX { call.result } else { Term::UNKNOWN };
        }
        if !has_body {
            registers[VECTORS..].fill(Term::UNKNOWN);
        }
        machine.compared = None;
        call
    }

    /// Works out the call's result, and what it leaves in memory.
    fn apply_callee(&mut self, machine: &mut Machine, call: &mut Call, callee: FunctionIndex) {
        let (program, summary) = (self.program, &self.summaries[callee as usize]);
        let function = program.function(callee);
        let made = Term::from(Base::Made(call.site));
        let is_made = |term: Term| matches!(term.base, Base::Made(_));
        let in_caller = |term: Term| match term.base {
            // Each call of an allocating wrapper is an allocation site of its own.
            base if is_made(term) && base == summary.result.base => made.plus(term.offset),
            _ => program
                .loads
                .substitute(term, callee, &call.arguments, &|at| machine.state.word(at)),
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
            .map(|&(address, value)| (in_caller(address), in_caller(value)))
            .collect();
        for (address, value) in stores {
            if address.is_stack() || is_made(address) {
                machine.stores.push((address, value));
            }
            machine.state.store(address, 8, value);
        }
        if function.role == Role::ConstructsChild {
            machine.store(made, 8, call.arguments[0]);
        }
        if matches!(function.role, Role::Constructs | Role::ConstructsChild) {
            for (position, &argument) in call.arguments.iter().enumerate() {
                let is_inside = position > 0
                    && matches!(argument.base, Base::Parameter(_, index) if usize::from(index) != position || argument.offset != 0);
                if is_inside || matches!(argument.base, Base::Stack(_) | Base::Global) {
                    machine.store(argument, 8, made);
                }
            }
        }
        call.result = result;
        if function.is_named || matches!(function.role, Role::Locks { success: Some(_), .. }) {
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

impl Program<'_> {
    /// Stores a function's last pass, less the merges that nothing uses.
    fn keep(&mut self, function: FunctionIndex, mut pass: Pass) -> Summary {
        pass.merges.sort_unstable();
        pass.merges.dedup();
        let options = |merged: Base| {
            let first = pass.merges.partition_point(|(base, _)| *base < merged);
            let all = pass.merges[first..].iter().take_while(move |(base, _)| *base == merged);
            all.map(|(_, option)| *option).filter(move |option| *option != merged.into())
        };
        let summary = match &pass.at_exit {
            Some(exit) => self.summarise(function, exit, options),
            None => Summary { never_returns: true, ..Summary::default() },
        };
        let visible = pass.calls.iter().flat_map(|call| call.memory.iter().copied());
        pass.stores.extend(visible.filter(|(_, value)| value.may_point()));
        pass.stores.sort_unstable();
        pass.stores.dedup();

        let arguments =
            pass.calls.iter().flat_map(|call| call.arguments.into_iter().chain([call.target]));
        let stored = pass.stores.iter().flat_map(|&(address, value)| [address, value]);
        let mut used: Vec<Term> = arguments.chain(stored).collect();
        while let Some(term) = used.pop() {
            let root = self.loads.root(term);
            if matches!(root, Base::Merged(..)) && !self.merges.contains_key(&root) {
                self.merges.insert(root, options(root).collect());
                used.extend(options(root));
            }
        }
        self.stores.append(&mut pass.stores);
        let function = &mut self.functions[function as usize];
        (function.nodes, function.calls) = (pass.nodes, pass.calls);
        function.nodes.shrink_to_fit();
        function.calls.shrink_to_fit();
        summary
    }

    fn summarise<Options: Iterator<Item = Term>>(
        &self,
        function: FunctionIndex,
        exit: &State,
        options: impl Fn(Base) -> Options,
    ) -> Summary {
        let mut result = exit.registers[RAX];
        // An allocator that returns null when it fails is still an allocator.
        let mut others = options(result.base).filter(|&option| option != Term::number(0));
        if let (Some(only @ Term { base: Base::Made(_), .. }), None) =
            (others.next(), others.next())
        {
            result = only.plus(result.offset);
        }
        let means_something = match self.loads.root(result) {
            Base::Parameter(_, index) => usize::from(index) < ARGUMENTS,
            Base::Global
            | Base::Import(_)
            | Base::ThreadLocal
            | Base::Made(_)
            | Base::Result(_) => true,
            _ => false,
        };
        let outlives = |address: Term| {
            matches!(address.base, Base::Parameter(..)) || address.base == result.base
        };
        let words =
            exit.memory.iter().filter(|word| outlives(word.address) && !word.value.is_stack());
        Summary {
            never_returns: false,
            preserved: std::array::from_fn(|index| {
                exit.registers[index] == Base::Parameter(function, index as u8).into()
            }),
            result: if means_something { result } else { Term::UNKNOWN },
            stores: words.map(|word| (word.address, word.value)).collect(),
        }
    }
}
