//! The entries and exits of calls, and of tasks.

use std::rc::Rc;

use contractmon_core::{
    contract::{
        ALIAS_SEPARATOR, FunctionId, Rule,
        java::{MADE_BY_THE_JDK, MUTABLE_PARAMETER, STATIC},
    },
    source::Output,
    trace::{Arguments, CalleeId, Event, Op, Tid},
    value::Value,
};
use smallvec::SmallVec;

use super::Translator;
use crate::{
    plan::{Plan, Position, RESULT},
    record::{Raw, Record},
};

/// Tasks are numbered from here, as native ones are.
const FIRST_TASK: Tid = 1 << 32;
/// More than the detector keeps.
const MAX_OPEN_CALLS: usize = 1 << 16;

/// One of the names that a method answers to.
struct Alias {
    function: FunctionId,
    spelling: String,
    groups: u32,
    /// The arguments that have to be mutable, with one bit for each.
    mutable: u32,
}

/// A method of one kind of receiver.
pub(super) struct Callee {
    aliases: Vec<Alias>,
    facts: Rc<Facts>,
    /// Its id in the trace depends on the groups that are on, and on which arguments are mutable.
    ids: SmallVec<[(u32, u32, CalleeId); 2]>,
}

#[derive(Default)]
struct Facts {
    positions: [Position; RESULT + 1],
    groups: u32,
    is_static: bool,
    is_the_jdks: bool,
    /// A `sync` or `lock` clause names it.
    orders: bool,
    /// It synchronises even if it throws, as `await` and `Future.get` do, and does nothing else.
    counts_if_thrown: bool,
    task: Option<usize>,
}

impl Callee {
    /// From the description that `Callee.java` gives.
    pub(super) fn new(description: &str, plan: &Plan) -> Self {
        let mut fields = description.split('\t');
        let [method, is_static, is_the_jdks] = [(); 3].map(|()| fields.next().unwrap_or_default());
        let first_parameter = usize::from(is_static != "true");
        let mut facts = Facts {
            is_static: is_static == "true",
            is_the_jdks: is_the_jdks == "true",
            counts_if_thrown: true,
            ..Facts::default()
        };
        let mut aliases = Vec::new();
        for (number, class) in fields.filter_map(|field| field.split_once(' ')) {
            let Some((&function, name)) =
                number.parse().ok().and_then(|id| plan.names.get_key_value(&id))
            else {
                continue;
            };
            let parameters = name.java.parameters.iter().flatten().take(RESULT).enumerate();
            let mutable = parameters.filter(|(_, own)| *own == MUTABLE_PARAMETER);
            aliases.push(Alias {
                function,
                spelling: match name.java.parameters {
                    Some(_) => plan.contracts.functions[function].name.as_str().to_owned(),
                    None => format!("{class}.{method}"),
                },
                groups: name.groups,
                mutable: mutable.fold(0, |bits, (index, _)| bits | 1 << (index + first_parameter)),
            });
            for (at, (own, its)) in facts.positions.iter_mut().zip(&name.positions).enumerate() {
                own.tests_null |= its.tests_null;
                // A receiver is known by its identity.
                own.key_of.extend(its.key_of.iter().filter(|_| at >= first_parameter));
            }
            facts.groups |= name.groups;
            facts.orders |= plan.orders(name);
            facts.task = facts.task.or(name.task);
            facts.counts_if_thrown &=
                name.clauses.iter().all(|&index| match &plan.contracts.clauses[index].rule {
                    Rule::Sync { .. } => true,
                    Rule::Lock { releases, .. } => {
                        releases.iter().any(|call| call.function == function)
                    }
                    _ => false,
                });
        }
        // Reports show the first, and a name that only describes order is less telling.
        aliases.sort_by_key(|alias| plan.contracts.only_synchronise(&[alias.function]));
        Self { aliases, facts: Rc::new(facts), ids: SmallVec::new() }
    }

    pub(super) fn functions(&self) -> impl Iterator<Item = FunctionId> {
        self.aliases.iter().map(|alias| alias.function)
    }

    fn id(&mut self, groups: u32, mutable: u32, output: &mut Output) -> CalleeId {
        let groups = groups & self.facts.groups;
        if let Some(&(.., id)) =
            self.ids.iter().find(|known| (known.0, known.1) == (groups, mutable))
        {
            return id;
        }
        let mut spellings: Vec<&str> = Vec::new();
        for alias in self
            .aliases
            .iter()
            .filter(|own| own.groups & groups != 0 && own.mutable & !mutable == 0)
        {
            spellings.extend((!spellings.contains(&&*alias.spelling)).then_some(&*alias.spelling));
        }
        spellings.extend(self.facts.is_static.then_some(STATIC));
        spellings.extend(self.facts.is_the_jdks.then_some(MADE_BY_THE_JDK));
        let name = if spellings.is_empty() {
            "(unwatched)".to_owned()
        } else {
            spellings.join(ALIAS_SEPARATOR)
        };
        let id = output.callee(&name);
        self.ids.push((groups, mutable, id));
        id
    }
}

impl Translator {
    pub(super) fn enter(&mut self, record: Record, output: &mut Output) {
        let Some(facts) = self.callees.get(&record.first).map(|callee| callee.facts.clone()) else {
            return;
        };
        let (mut arguments, mut mutable) = (Arguments::new(), 0);
        for (at, raw) in record.values() {
            mutable |= u32::from(matches!(raw, Raw::Object { is_mutable: true, .. })) << at;
            arguments.resize(at, Value::Unreadable);
            arguments.push(self.value(raw, &facts.positions[at], output));
        }
        let groups = self.groups();
        let Some(callee) =
            self.callees.get_mut(&record.first).map(|own| own.id(groups, mutable, output))
        else {
            return;
        };
        let thread = self.threads.entry(record.thread).or_default();
        let (stack, stack_seconds) =
            (thread.stack.take(), std::mem::take(&mut thread.stack_seconds));
        if thread.open.len() < MAX_OPEN_CALLS {
            thread.open.push((record.first, facts.task.is_none().then_some(callee)));
        }
        thread.order.calls += 1;
        self.charge(facts.groups, 2.0 * self.record_seconds + stack_seconds);
        self.catch_up_if_needed(record.thread, facts.orders, output);
        match facts.task {
            Some(at) => self.start_task(record.thread, arguments.get(at), output),
            None => {
                let site = self.sites.id(record.second, stack, output);
                self.emit(record.thread, Op::Enter { callee, arguments, site }, output)
            }
        }
    }

    pub(super) fn leave(&mut self, record: Record, has_thrown: bool, output: &mut Output) {
        let Some(facts) = self.callees.get(&record.first).map(|callee| callee.facts.clone()) else {
            return;
        };
        let Some(thread) = self.threads.get_mut(&record.thread) else { return };
        let Some(index) = thread.open.iter().rposition(|open| open.0 == record.first) else {
            return;
        };
        let callee = thread.open[index].1;
        thread.open.truncate(index);
        let Some(callee) = callee else { return self.end_task(record.thread, output) };
        let result = record
            .values()
            .next()
            .map(|(_, raw)| self.value(raw, &facts.positions[RESULT], output));
        self.catch_up_if_needed(record.thread, facts.orders, output);
        let op = match has_thrown && !facts.counts_if_thrown {
            true => Op::Unwind { callee },
            false => Op::Exit { callee, result: result.unwrap_or_default() },
        };
        self.emit(record.thread, op, output);
    }

    /// The agent has looked for the calls that the thread is inside, since it was in some at the
    /// start of the window, or may have been.
    pub(super) fn restate(&mut self, record: Record, output: &mut Output) {
        let groups = self.groups();
        let Some(thread) = self.threads.get_mut(&record.thread) else { return };
        // Calls that were seen to begin are in the list too, and those outside them have not ended.
        if thread.open.iter().any(|(number, _)| {
            self.callees.get(number).is_some_and(|own| !own.facts.counts_if_thrown)
        }) {
            return;
        }
        let found = record.text(0);
        let now: Vec<CalleeId> = found
            .lines()
            .rev()
            .map(|line| Callee::new(line, &self.plan).id(groups, 0, output))
            .collect();
        let before = std::mem::replace(&mut thread.enclosing, now.clone());
        if before != now {
            before
                .into_iter()
                .rev()
                .for_each(|callee| self.emit(record.thread, Op::Unwind { callee }, output));
            for callee in now {
                self.emit(
                    record.thread,
                    Op::Enter { callee, arguments: Arguments::new(), site: None },
                    output,
                );
            }
        }
    }

    fn start_task(&mut self, thread: Tid, task: Option<&Value>, output: &mut Output) {
        let task = match task {
            Some(&Value::Int(id)) => FIRST_TASK.wrapping_add(id & u64::from(u32::MAX)),
            // It is then a task that is not seen again.
            _ => 2 * FIRST_TASK + self.named_tasks.len() as Tid,
        };
        let from = self.actor(thread);
        if self.named_tasks.insert(task) {
            output.event(
                self.pid,
                Event::Thread(task, Op::Name(format!("task {}", task - FIRST_TASK))),
            );
        }
        self.threads.entry(thread).or_default().tasks.push(task);
        self.pass_turn(from, task, output);
    }

    fn end_task(&mut self, thread: Tid, output: &mut Output) {
        if let Some(task) = self.threads.get_mut(&thread).and_then(|own| own.tasks.pop()) {
            self.pass_turn(task, self.actor(thread), output);
        }
    }
}
