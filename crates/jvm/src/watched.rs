//! One JVM that has the agent: drains its ring, keeps its budget, and books what that came to.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use contractmon_core::{
    budget::{Budget, Ledger, Usage},
    source::{Notice, Output},
    trace::{Sight, Unchecked},
};

use crate::{
    governor::Governor,
    plan::Plan,
    process::{self, Process},
    ring::{Ring, State},
    translate::Translator,
};

/// What a word of the ring costs the program, roughly. It only bounds how far a window can run over
/// before the monitor next looks.
const WORD_SECONDS: f64 = 12e-9;
/// Granted whatever the credit, for the groups that stay on.
const MIN_WORDS: u64 = 1 << 16;
const BETWEEN_CPU_READINGS: Duration = Duration::from_millis(500);
/// How long the agent is given to put every class back, so that a monitor that has ended is gone.
const GOODBYE_PATIENCE: Duration = Duration::from_secs(10);

/// What a watch has cost and seen.
#[derive(Default)]
pub(crate) struct Books {
    pub(crate) recent: (Usage, Ledger),
    pub(crate) overall: (Usage, Ledger),
}

pub(crate) struct Watched {
    pub(crate) process: Arc<Process>,
    pub(crate) translator: Translator,
    plan: Arc<Plan>,
    ring: Ring,
    governor: Governor,
    /// How many windows have been asked for.
    requests: u64,
    is_announced: bool,
    has_windows: bool,
    booked_at: Instant,
    /// The number of the window that was open then, and the seconds booked for it.
    booked_window: (u64, f64),
    cpu: (Instant, [Duration; 2]),
    /// Its running time for each second lately: the second less any waiting for a CPU, or its CPU time
    /// if that is more.
    parallelism: f64,
}

/// What a step found.
#[derive(PartialEq)]
pub(crate) enum Progress {
    Drained,
    Backlog,
    /// The agent has heard nothing for too long, and has left.
    Abandoned,
}

impl Watched {
    pub(crate) fn new(process: Arc<Process>, plan: Arc<Plan>, ring: Ring, budget: Budget) -> Self {
        let now = Instant::now();
        Self {
            translator: Translator::new(process.pid, plan.clone()),
            governor: Governor::new(budget.share(), plan.all_groups()),
            cpu: (now, process.cpu_times().unwrap_or_default()),
            process,
            plan,
            ring,
            requests: 1,
            is_announced: false,
            has_windows: false,
            booked_at: now,
            booked_window: (0, 0.0),
            parallelism: 1.0,
        }
    }

    pub(crate) fn step(
        &mut self,
        is_paused: bool,
        books: &mut Books,
        output: &mut Output,
    ) -> io::Result<Progress> {
        let has_backlog = self.drain(output)?;
        if !has_backlog && self.ring.state()? == State::Ended {
            return Ok(Progress::Abandoned);
        }
        self.book(books);
        if let Some(window) =
            self.translator.window.filter(|_| self.translator.windows == self.requests)
        {
            let on = if window.seconds.is_none() { window.groups } else { 0 };
            let wanted = if is_paused { 0 } else { self.governor.choose(on) };
            // A window that opened before the ring was drained would close at once.
            if wanted != on && (on != 0 || !has_backlog) {
                self.ring.request(wanted)?;
                self.requests += 1;
            }
            if !is_paused
                && self.plan.conditions.has_budget
                && (wanted & on) != self.plan.all_groups()
                && !std::mem::replace(&mut self.has_windows, true)
            {
                let regime =
                    "its busiest clauses are watched in windows, to keep within the budget";
                output.sink.notice(output.watch, self.process.pid, Notice::Regime(regime));
            }
        }
        let words =
            self.governor.credit().map(|credit| ((credit / WORD_SECONDS) as u64).max(MIN_WORDS));
        self.ring.grant(words.unwrap_or(u64::MAX))?;
        Ok(if has_backlog { Progress::Backlog } else { Progress::Drained })
    }

    fn drain(&mut self, output: &mut Output) -> io::Result<bool> {
        let translator = &mut self.translator;
        let has_backlog = self.ring.drain(|record| translator.translate(record, output))?;
        if self.ring.has_lost_notes()? {
            self.translator.lose_notes(output);
        }
        if let Some(probes) = self.translator.hooks.filter(|_| self.translator.window.is_some())
            && !std::mem::replace(&mut self.is_announced, true)
        {
            self.announce(probes, output);
        }
        Ok(has_backlog)
    }

    fn announce(&mut self, probes: usize, output: &mut Output) {
        let (pid, predicts) = (self.process.pid, self.translator.predicts());
        output.sink.notice(output.watch, pid, Notice::Resolved);
        let program = Some(process::program_name(pid)).filter(|name| !name.is_empty());
        let program = program.unwrap_or_else(|| "java".to_owned());
        output.sink.notice(output.watch, pid, Notice::Attached { program, probes, predicts });
        let plan = self.plan.clone();
        for (index, clause) in plan.contracts.clauses.iter().enumerate() {
            if clause.rule.needs_locks() && !plan.conditions.predicts {
                self.translator.give_up_on(index, Unchecked::LOCKS_OFF, output);
            }
        }
    }

    /// Books the time since the last call.
    fn book(&mut self, books: &mut Books) {
        let elapsed =
            std::mem::replace(&mut self.booked_at, Instant::now()).elapsed().as_secs_f64();
        let Some(window) = self.translator.window else { return };
        if self.cpu.0.elapsed() > BETWEEN_CPU_READINGS
            && let Some(times) = self.process.cpu_times()
        {
            let (then, earlier) = std::mem::replace(&mut self.cpu, (Instant::now(), times));
            let [had, waited] = [0, 1]
                .map(|at| times[at].saturating_sub(earlier[at]).div_duration_f64(then.elapsed()));
            self.parallelism = had.max(1.0 - waited);
        }
        if self.booked_window.0 != self.translator.windows {
            self.booked_window = (self.translator.windows, 0.0);
        }
        // The agent says how long a window was open once it has closed, which may take some back.
        let open = window.seconds.map_or(elapsed, |seconds| seconds - self.booked_window.1);
        self.booked_window.1 += open;
        let costs = std::mem::replace(&mut self.translator.costs, [0.0; 32]);
        let running = elapsed * self.parallelism;
        self.governor.account(running, window.groups, open.max(0.0) * self.parallelism, &costs);

        let whole = if window.groups == self.plan.all_groups() { open } else { 0.0 };
        let predicted = if self.translator.predicts() { whole } else { 0.0 };
        let usage = Usage {
            elapsed,
            running,
            spent: [costs.iter().sum(), 0.0],
            covered: [whole, predicted],
        };
        books.recent.0.add_recent(&usage);
        books.recent.1.fade(elapsed);
        books.overall.0.add(&usage);
        for ledger in [&mut books.recent.1, &mut books.overall.1] {
            ledger.add_running(running);
            for (clause, &group) in
                self.plan.groups.iter().enumerate().filter(|(_, group)| **group != 0)
            {
                let sight = if window.groups & group == 0 { Sight::Nothing } else { Sight::Whole };
                let sharers = self.plan.groups.iter().filter(|&&other| other == group).count();
                let spent = costs[group.trailing_zeros() as usize] / sharers as f64;
                ledger.add_clause(clause, elapsed, sight, open, spent);
            }
        }
    }

    /// Has the agent start to undo its work. [`finish`](Self::finish) waits for that.
    pub(crate) fn say_goodbye(&mut self) {
        self.ring.say_goodbye();
    }

    /// Hands over the last events.
    pub(crate) fn finish(&mut self, books: &mut Books, output: &mut Output) {
        let start = Instant::now();
        self.say_goodbye();
        for _ in 0..self.ring.batches() {
            if !self.drain(output).unwrap_or(false) {
                break;
            }
        }
        self.book(books);
        let is_running = |own: &Self| own.ring.state().is_ok_and(|state| state == State::Running);
        while is_running(self) && !self.process.has_ended() && start.elapsed() < GOODBYE_PATIENCE {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = self.drain(output);
        self.translator.finish(output);
    }
}
