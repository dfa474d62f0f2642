//! Calls into libraries take the cheap path, and none is missed in silence.

use std::{fs::File, os::unix::fs::FileExt, process::Command};

use contractmon::binary::code::{Step, decode, step_of};
use serde_json::Value;

use crate::{
    support::{Outcome, Process, wait_until},
    watching::Case,
};

/// How often the program goes round in a scene.
const CALLS: u64 = 500;
const ROW_ID: &str = "sqlite3_rowid";

/// The program, with a monitor attached.
struct Stage {
    program: Process,
    monitor: Process,
    played: u64,
}

fn case(packs: &[&str]) -> Case {
    let glib = Outcome::of(Command::new("pkg-config").args(["--cflags", "--libs", "glib-2.0"]));
    let mut case = Case::new("hot_library.c").built_with("-lsqlite3").built_with(&glib.stdout);
    packs[0].clone_into(&mut case.contract);
    let others = packs[1..].iter().map(|pack| format!("--contract={pack}"));
    others.fold(case.flag("--evidence=observed"), |case, flag| case.flag(flag))
}

impl Stage {
    fn new(case: &Case) -> Self {
        let program = case.start();
        let monitor = case.attach_to(program.pid());
        monitor.wait_for("attached");
        Self { program, monitor, played: 0 }
    }

    fn play(&mut self, scene: &str) {
        self.played += 1;
        self.program.send(format!("{scene}\n"));
        self.program.wait_for(&format!("played {}.", self.played));
    }

    /// The function's breakpoints that the kernel would single-step.
    fn dear_probes(&self, function: &str) -> usize {
        let pid = self.program.pid();
        let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
        let modules = contractmon::probe::modules_of(pid, &[]).unwrap();
        let found = modules.iter().find_map(|module| {
            Some((module, module.binary.functions().find(|symbol| &*symbol.name == function)?))
        });
        let (module, symbol) = found.unwrap();
        let code = decode(&module.binary, symbol.address..symbol.address + symbol.size);
        let has_breakpoint = |address: u64| {
            let mut byte = [0];
            memory.read_exact_at(&mut byte, module.bias + address).unwrap();
            byte == [0xcc]
        };
        let dear = code.iter().filter(|own| step_of(own) == Some(Step::SingleStepped));
        dear.filter(|own| has_breakpoint(own.ip())).count()
    }

    /// Plays the scene until none of `functions` has a dear probe.
    fn heat(&mut self, scene: &str, functions: &[&str]) {
        assert!(functions.iter().any(|function| self.dear_probes(function) > 0));
        wait_until("the dear probes are out", || {
            self.play(scene);
            functions.iter().all(|function| self.dear_probes(function) == 0)
        });
    }

    fn finish(self) -> Outcome {
        assert_eq!(self.program.finish().status, 0);
        self.monitor.finish()
    }
}

fn clause(outcome: &Outcome, name: &str) -> Value {
    let summary = outcome.summary();
    summary["contracts"].as_array().unwrap().iter().find(|own| own["name"] == name).unwrap().clone()
}

const SQLITE_LOOP: [&str; 3] = ["sqlite3_step", "sqlite3_reset", "sqlite3_last_insert_rowid"];

#[test]
fn hot_sqlite_calls_have_only_cheap_probes_and_all_count() {
    for (case, expected) in [(case(&["sqlite3"]), 1), (case(&["sqlite3"]).fixed(), 0)] {
        let mut stage = Stage::new(&case);
        stage.heat("rows d", &SQLITE_LOOP);
        stage.play("race d");
        let targets = (stage.played - 1) * CALLS + 1;
        let outcome = stage.finish();
        let row_id = clause(&outcome, ROW_ID);
        assert_eq!(
            (&row_id["targets"], &row_id["observed"], &outcome.summary()["doubts"]),
            (&targets.into(), &expected.into(), &0.into()),
            "{outcome:#?}"
        );
    }
}

#[test]
fn hot_libc_and_glib_calls_have_only_cheap_probes() {
    let mut stage = Stage::new(&case(&["libc", "glib"]));
    stage.heat("others -", &["umask", "strtok", "strtok_r", "getenv", "g_hash_table_lookup"]);
    let rounds = stage.played * CALLS;
    let outcome = stage.finish();
    assert_eq!(clause(&outcome, "libc_strtok")["targets"], rounds, "{outcome:#?}");
    assert_eq!(clause(&outcome, "glib_hash_table")["targets"], 2 * rounds, "{outcome:#?}");
    assert_eq!((outcome.status, &outcome.summary()["doubts"]), (0, &0.into()), "{outcome:#?}");
}

#[test]
fn one_call_through_a_pointer_or_a_tail_call_is_seen_whole() {
    for (flags, scene) in [("", "race t"), ("", "race j"), ("-DOWN_POINTER", "race p")] {
        let case = case(&["sqlite3"]).built_with(flags);
        for (case, verdict) in [(case.fixed(), "clean"), (case, "violated")] {
            let mut stage = Stage::new(&case);
            stage.play(scene);
            let outcome = stage.finish();
            assert_eq!(clause(&outcome, ROW_ID)["verdict"], verdict, "{scene}: {outcome:#?}");
        }
    }
}

#[test]
fn hot_functions_own_up_to_a_new_caller_and_learn_it() {
    for (flags, way) in [("", 't'), ("-DOWN_POINTER", 'p')] {
        let case = case(&["sqlite3"]).built_with(flags);
        for (case, verdict) in [(case.fixed(), "inconclusive"), (case, "violated")] {
            let mut stage = Stage::new(&case);
            stage.heat("rows d", &SQLITE_LOOP[..2]);
            wait_until("the call through the table is not seen for now", || {
                stage.play("rows d");
                way != 't' || stage.dear_probes(SQLITE_LOOP[2]) == 0
            });
            wait_until("the backstops are back", || {
                stage.play(&format!("rows {way}"));
                stage.dear_probes(SQLITE_LOOP[2]) > 0
            });
            // Once the step's backstop has come and gone, the monitor has seen the new caller.
            wait_until("a rest is over", || stage.dear_probes(SQLITE_LOOP[0]) > 0);
            stage.heat(&format!("rows {way}"), &SQLITE_LOOP[..1]);
            stage.play(&format!("race {way}"));
            let outcome = stage.finish();
            let row_id = clause(&outcome, ROW_ID);
            // The program's own pointer keeps the entry probe in, so nothing need be in doubt.
            let is_exact = way == 'p' && outcome.summary()["doubts"] == 0;
            let verdict = if is_exact && verdict != "violated" { "clean" } else { verdict };
            assert_eq!(row_id["verdict"], verdict, "{way}: {outcome:#?}");
        }
    }
}
