//! Cuts a loop open at its first instruction.
//!
//! Trial passes over the body find what it changes. That is made unknown, and an invariant says
//! what still holds. Beside the one that the user wrote there are guesses, such as that the
//! monitor's invariant holds or that a counter never goes down. A guess is kept only if it holds on
//! entry and each turn preserves it, given the others that are kept (the Houdini algorithm).

use contractmon_classfile::Type;

use super::{
    arithmetic::OBJECT,
    eval::Scope,
    flow::{Body, Outflow},
    heap::{Cell, Change, Key, Slot},
    run::{Run, Step, WriteLimit},
    state::{Content, Hold, Origin, State, Value},
};
use crate::{
    model::{Mode, Part},
    report::Obligation,
    smt::{Answer, Sort, Term},
    spec::{Clauses, Expr},
};

/// The most cells of the heap that are guessed about.
const CELL_LIMIT: usize = 60;

/// Something that has a value in each turn.
#[derive(Clone, Copy, PartialEq)]
enum Quantity<'a> {
    Local(usize),
    Cell(Cell<'a>),
    Fixed(Term<'a>),
}

#[derive(Clone, Copy)]
enum Guess<'a> {
    AtMost(Quantity<'a>, Quantity<'a>),
    /// The conjunct with this number of a held lock's invariant.
    Invariant(Hold<'a>, usize),
    Footprint(Hold<'a>),
    /// The content that a local leads to may be used in this mode.
    Usable(usize, Mode),
}

/// What the turns of a loop change.
#[derive(Clone, PartialEq)]
struct Effects<'a> {
    /// For each local that changes, a value that is like all that it has.
    locals: Vec<Option<Value<'a>>>,
    keys: Vec<Key<'a>>,
    waits: bool,
}

struct Loop<'l, 'a> {
    body: &'l Body<'a>,
    header: u32,
    entry: State<'a>,
    written: Option<&'a Clauses>,
    /// The newest object on entry.
    newest: i128,
}

impl<'a> Run<'_, 'a> {
    pub(super) fn execute_loop(
        &mut self,
        body: &Body<'a>,
        header: u32,
        entry: State<'a>,
    ) -> Step<'a, Outflow<'a>> {
        self.impure("has a loop")?;
        let number = body.graph.loops.range(..=header).count();
        let method = self.site().instruction.map(|(method, _)| method);
        let contract =
            method.and_then(|it| self.model.contracts.get(&it).filter(|c| c.class == it.class));
        let specs = contract.and_then(|it| it.clauses()).into_iter().flat_map(|all| &all.loops);
        let written = specs.into_iter().find(|it| it.number == number).map(|it| &it.clauses);
        let cycle = Loop { body, header, entry, written, newest: self.heap.newest };
        let limits = self.write_limits.len();
        if let Some(sets) = written.and_then(|clauses| clauses.writes.as_ref()) {
            let parts: Vec<_> = sets.iter().map(Part::Written).collect();
            let (set, notes) = self.locations(&parts, &self.loop_scope(&cycle, &cycle.entry))?;
            self.require_defined(&cycle.entry, notes);
            let first_gained = self.log.gained.len();
            self.write_limits.push(WriteLimit {
                set,
                newest: cycle.newest,
                first_gained,
                of: "loop",
            });
        }
        self.loop_depth += 1;
        let outflow = self.cut(&cycle);
        self.loop_depth -= 1;
        self.write_limits.truncate(limits);
        outflow
    }

    fn cut(&mut self, cycle: &Loop<'_, 'a>) -> Step<'a, Outflow<'a>> {
        self.require_written(cycle, &cycle.entry, "when the loop is entered")?;
        let (mark, cells) = (self.log.mark(), self.heap.seen.clone());
        let mut effects = Effects {
            locals: vec![None; cycle.entry.locals.len()],
            keys: Vec::new(),
            waits: false,
        };
        loop {
            let before = effects.clone();
            let (start, _, end) = self.turn(cycle, &effects, &[])?;
            end.iter().try_for_each(|end| self.widen(cycle, &mut effects, &start, end))?;
            self.log.rewind(mark);
            if effects == before {
                break;
            }
        }
        let mut guesses = self.guesses(cycle, &effects, &cells)?;
        self.drop_false(&mut guesses, &cycle.entry)?;
        loop {
            let (start, outflow, end) = self.turn(cycle, &effects, &guesses)?;
            let Some(end) = end else { return Ok(outflow) };
            // What a turn changes can depend on what is assumed of its start.
            let before = effects.clone();
            self.widen(cycle, &mut effects, &start, &end)?;
            if !self.drop_false(&mut guesses, &end)? && effects == before {
                self.require_written(cycle, &end, "after a turn of the loop")?;
                self.require_same_locks(cycle, &end);
                return Ok(outflow);
            }
            self.log.rewind(mark);
        }
    }

    /// Executes any one turn. Gives its start, the ways out of the loop, and its end.
    fn turn(
        &mut self,
        cycle: &Loop<'_, 'a>,
        effects: &Effects<'a>,
        guesses: &[Guess<'a>],
    ) -> Step<'a, (State<'a>, Outflow<'a>, Option<State<'a>>)> {
        self.move_to(cycle.header);
        let is_explained =
            effects.waits || cycle.written.is_some_and(|it| !it.invariants.is_empty());
        let doubt = (!is_explained)
            .then(|| format!("the loop at {} may need an invariant", self.site().location()));
        let mut start = cycle.entry.clone();
        start.heap = self.heap.doubtful_change(
            start.heap,
            Change::Forget(effects.keys.clone()),
            doubt.clone(),
        );
        if effects.waits {
            start.acquired = Some(start.heap);
        }
        for (local, like) in start.locals.iter_mut().zip(&effects.locals) {
            let Some(like) = like else { continue };
            let ty = if like.is_reference() || like.ty.slots() == 2 || like.ty == Type::Float {
                like.ty
            } else {
                Type::Int
            };
            let unknown = self.arbitrary(ty, doubt.clone());
            let content = like.content.map(|content| Content {
                when: self.maybe(),
                root: if content.root == like.term {
                    unknown.term
                } else {
                    self.terms.unknown(Sort::Int, None)
                },
            });
            *local = Some(Value { content, ..unknown });
        }
        for &guess in guesses {
            let holds = self.guess_holds(guess, &start)?;
            self.assume(&start, holds);
        }
        for conjunct in cycle.conjuncts() {
            let holds = self.formula(conjunct, &self.loop_scope(cycle, &start))?.0;
            self.assume(&start, holds);
        }
        let mut outflow = self.execute_region(cycle.body, Some(cycle.header), start.clone())?;
        self.move_to(cycle.header);
        let back = outflow.jumps.extract_if(.., |(target, _)| *target == cycle.header);
        let end = self.merge(back.map(|(_, state)| state).collect::<Vec<_>>())?;
        Ok((start, outflow, end))
    }

    /// Adds to `effects` what differs between the start of a turn and its end.
    fn widen(
        &mut self,
        cycle: &Loop<'_, 'a>,
        effects: &mut Effects<'a>,
        start: &State<'a>,
        end: &State<'a>,
    ) -> Step<'a> {
        if start.stack != end.stack || start.blocks != end.blocks {
            return Err(self.unmodelled("a loop changes the operand stack or the monitors held"));
        }
        for (slot, like) in effects.locals.iter_mut().enumerate() {
            let (Some(first), Some(last)) = (cycle.entry.locals[slot], end.locals[slot]) else {
                continue;
            };
            if start.locals[slot] == Some(last) || first.is_reference() != last.is_reference() {
                continue;
            }
            if self.is_followed_by_name(start.heap, first)
                || self.is_followed_by_name(end.heap, last)
            {
                return Err(self.unmodelled(
                    "a loop's variable holds an object under construction, or a task",
                ));
            }
            let like = like.get_or_insert(Value { origin: Origin::Unknown, ..first });
            if like.is_reference()
                && last.term.constant() != Some(0)
                && !self.is_subtype(last.ty, like.ty)
            {
                let was_null = like.term.constant() == Some(0);
                let term = self.terms.int(1);
                let content = like
                    .content
                    .map(|it| if it.root == like.term { Content { root: term, ..it } } else { it });
                *like =
                    Value { term, content, ty: if was_null { last.ty } else { OBJECT }, ..*like };
            }
            match last.content {
                Some(content) if content.root != last.term => {
                    like.content = Some(Content { when: self.always(), root: self.terms.int(2) });
                }
                Some(_) if like.content.is_none() => *like = like.owned(self.always()),
                _ => {}
            }
        }
        let (keys, waits) = self.heap.changed(start.heap, end.heap, cycle.newest);
        effects.waits |= waits;
        for key in keys {
            if key == Key::Building {
                return Err(self.unmodelled("`this` escapes from a constructor inside a loop"));
            } else if !matches!(key, Key::Held(..)) && !effects.keys.contains(&key) {
                effects.keys.push(key);
            }
        }
        Ok(())
    }

    fn guesses(
        &mut self,
        cycle: &Loop<'_, 'a>,
        effects: &Effects<'a>,
        seen: &[Cell<'a>],
    ) -> Step<'a, Vec<Guess<'a>>> {
        let mut guesses = Vec::new();
        if self.model.is_survey {
            return Ok(guesses);
        }
        let entry = &cycle.entry;
        for hold in self.log.holds.clone() {
            if self.count(entry.heap, hold).constant() != Some(0) && !effects.keys.is_empty() {
                guesses.push(Guess::Footprint(hold));
                guesses.extend(
                    (0..self.invariants(hold).0.len()).map(|it| Guess::Invariant(hold, it)),
                );
            }
        }
        let is_number = |ty| matches!(ty, Type::Int | Type::Long);
        // With no contract there is no claim about numbers to prove.
        let wants_numbers = self.has_contract();
        let is_wanted = |cell: &&Cell<'a>| match cell.key {
            Key::Value(Slot::Field(field)) => wants_numbers || self.model.owning.contains(&field),
            Key::Value(_) | Key::Constant(_) => wants_numbers,
            _ => true,
        };
        let cells =
            seen.iter().rev().filter(|cell| effects.keys.contains(&cell.key)).filter(is_wanted);
        let mut changing: Vec<_> =
            cells.take(CELL_LIMIT).map(|&cell| Quantity::Cell(cell)).collect();
        let (mut counters, mut bounds) = (Vec::new(), vec![Quantity::Fixed(self.terms.int(0))]);
        for (slot, local) in entry.locals.iter().enumerate() {
            match (local, effects.locals[slot]) {
                (_, Some(like)) if like.content.is_some() => {
                    guesses.extend([Mode::Read, Mode::Write].map(|mode| Guess::Usable(slot, mode)));
                }
                (_, Some(like)) if is_number(like.ty) => counters.push(Quantity::Local(slot)),
                (Some(local), None) if is_number(local.ty) => bounds.push(Quantity::Local(slot)),
                _ => {}
            }
        }
        let is_bound = |cell: &&Cell<'a>| match cell.key {
            Key::Value(Slot::Field(field)) | Key::Constant(field) => is_number(field.ty()),
            other => other == Key::Length,
        };
        bounds.extend(seen.iter().rev().filter(is_bound).take(8).map(|&cell| Quantity::Cell(cell)));
        if wants_numbers {
            for (&counter, &bound) in
                counters.iter().flat_map(|it| bounds.iter().map(move |to| (it, to)))
            {
                guesses.extend([Guess::AtMost(counter, bound), Guess::AtMost(bound, counter)]);
            }
            changing.extend(counters);
        }
        for quantity in changing {
            let first = Quantity::Fixed(self.measure(quantity, entry)?);
            guesses.extend([Guess::AtMost(first, quantity), Guess::AtMost(quantity, first)]);
        }
        Ok(guesses)
    }

    fn measure(&mut self, quantity: Quantity<'a>, state: &State<'a>) -> Step<'a, Term<'a>> {
        Ok(match quantity {
            Quantity::Local(slot) => {
                state.locals[slot].unwrap_or_else(|| self.arbitrary(Type::Int, None)).term
            }
            Quantity::Cell(cell) => self.heap.read(state.heap, cell),
            Quantity::Fixed(term) => term,
        })
    }

    fn guess_holds(&mut self, guess: Guess<'a>, state: &State<'a>) -> Step<'a, Term<'a>> {
        Ok(match guess {
            Guess::AtMost(a, b) => self.measure(a, state)?.le(self.measure(b, state)?),
            Guess::Invariant(hold, number) => {
                let holds = self.invariant(state.heap, hold)?[number].1;
                self.count(state.heap, hold).at_least(1).implies(holds)
            }
            Guess::Footprint(hold) => {
                let has = self.has_footprint(state.heap, hold)?;
                self.count(state.heap, hold).at_least(1).implies(has)
            }
            Guess::Usable(slot, mode) => match state.locals[slot].and_then(|local| local.content) {
                Some(Content { when, root }) => {
                    let is_released = self.heap.flag(state.heap, Key::Released, root);
                    when.implies(
                        self.heap.may(state.heap, mode, root, Slot::Content).or(is_released),
                    )
                }
                None => self.always(),
            },
        })
    }

    /// Drops the guesses that may be false in `state`, and says whether there were any.
    fn drop_false(&mut self, guesses: &mut Vec<Guess<'a>>, state: &State<'a>) -> Step<'a, bool> {
        let claims = guesses.iter().map(|&guess| self.guess_holds(guess, state));
        let claims: Vec<Term<'a>> = claims.collect::<Step<_>>()?;
        let mut verdicts = self.which_hold(state.reach, &claims).into_iter();
        guesses.retain(|_| verdicts.next() == Some(true));
        Ok(guesses.len() < claims.len())
    }

    /// For each claim, whether it is certain wherever `reach` holds.
    pub(super) fn which_hold(&self, reach: Term<'a>, claims: &[Term<'a>]) -> Vec<bool> {
        let context = self.terms.all(self.log.assumed.iter().copied()).and(reach);
        let mut verdicts = vec![true; claims.len()];
        loop {
            let left: Vec<usize> = (0..claims.len()).filter(|&index| verdicts[index]).collect();
            let shown: Vec<Term<'a>> = left.iter().map(|&index| claims[index]).collect();
            let some_fails = context.and(self.terms.all(shown.iter().copied()).not());
            match self.prover.check(some_fails, &shown) {
                Answer::Impossible => return verdicts,
                Answer::Possible(values) if values.contains(&0) => {
                    left.iter()
                        .zip(values)
                        .for_each(|(&index, value)| verdicts[index] = value != 0);
                }
                _ => return vec![false; claims.len()],
            }
        }
    }

    fn loop_scope(&self, cycle: &Loop<'_, 'a>, state: &State<'a>) -> Scope<'a> {
        let before = self.code_scope(&cycle.entry, cycle.header);
        Scope { before: Some(before.into()), ..self.code_scope(state, cycle.header) }
    }

    fn require_written(&mut self, cycle: &Loop<'_, 'a>, state: &State<'a>, when: &str) -> Step<'a> {
        let mut scope = self.loop_scope(cycle, state);
        for conjunct in cycle.conjuncts() {
            let (holds, notes) = self.formula(conjunct, &scope)?;
            self.require_defined(state, notes);
            let problem =
                format!("the loop invariant `{}` may not hold {when}", conjunct.place.text());
            self.require(state, Obligation::LoopInvariant, holds, problem)
                .stated_at(&conjunct.place);
            scope.guard = scope.guard.and(holds);
        }
        Ok(())
    }

    fn require_same_locks(&mut self, cycle: &Loop<'_, 'a>, end: &State<'a>) {
        for hold in self.log.holds.clone() {
            let is_same = self.count(end.heap, hold).equals(self.count(cycle.entry.heap, hold));
            let problem = format!("a turn of the loop may change whether `{}` is held", hold.lock);
            self.require(end, Obligation::Unmodelled, is_same, problem);
        }
    }
}

impl<'a> Loop<'_, 'a> {
    fn conjuncts(&self) -> Vec<&'a Expr> {
        self.written.into_iter().flat_map(|it| &it.invariants).flat_map(Expr::conjuncts).collect()
    }
}
