//! Processes that have code whose locks are invisible: JIT runtimes, Rust libraries and OpenMP.

use crate::{
    support::{Outcome, Program, Scratch, fixture},
    watching::{Case, start_waiting},
};

const OBSERVED_ONLY: &str = "only observed violations are reported";
pub(crate) const WITHHELD: &str = "predictions are withheld between threads";

#[test]
fn native_calls_inside_node_are_watched() {
    let run = |mode: &str| {
        let scratch = Scratch::new();
        let mut command = Case::new("umask.c").monitor("run");
        command.args(["--", "node"]).arg(fixture("programs/umask.js"));
        Outcome::of(command.arg(scratch.path("")).arg(mode))
    };
    let buggy = run("bug");
    buggy.assert_says(66, &["done", OBSERVED_ONLY]);
    assert_eq!(buggy.verdicts(), ["mask observed"]);
    run("twin").assert_clean();
}

#[test]
fn native_calls_inside_the_jvm_are_watched() {
    let case = Case::new("bank.c").built_with("-shared -fPIC");
    let library = case.program.clone().named("libbank.so").build();
    let classes = Scratch::new();
    let mut javac = std::process::Command::new("javac");
    javac.arg("-d").arg(classes.path("")).arg(fixture("programs/Bank.java"));
    Outcome::of(&mut javac).assert_says(0, &[]);
    let start = |mode: &str| {
        let mut java = std::process::Command::new("java");
        java.args(["-XX:-UsePerfData", "-cp"]).arg(classes.path("")).arg("Bank");
        let program = start_waiting(java.arg(&library).arg(mode));
        case.watch(program.pid(), program)
    };
    let buggy = start("bug");
    buggy.assert_says(1, &["Java virtual machine", OBSERVED_ONLY]);
    assert_eq!(buggy.verdicts(), ["bank observed"]);
    let twin = start("twin");
    twin.assert_clean();
    assert_eq!(twin.summary()["contracts"][0]["targets"], 3001);
}

#[test]
fn other_runtimes_are_known_by_their_library_and_get_no_uretprobe() {
    for (file, runtime) in [("libcoreclr.so", ".NET"), ("libluajit-5.1.so.2", "LuaJIT")] {
        let library = Program::new("programs/ledger.c").flags("-shared -fPIC").named(file).build();
        let case =
            Case::new("account.c").built_with(&format!("-Wl,--no-as-needed {}", library.display()));
        case.assert_caught("account observed").assert_says(66, &[runtime, OBSERVED_ONLY]);
        let logged = Outcome::of(case.run_command().env("RUST_LOG", "debug"));
        logged.assert_says(66, &[&format!("no uretprobes: {runtime} walks its stacks")]);
    }
}

#[test]
fn a_second_mapping_of_some_code_is_not_taken_for_the_program() {
    let case = Case::new("remapped.c").contract("account.contract").built_with("-pie -fPIE");
    case.assert_lines(&case.attach());
    case.fixed().attach().assert_clean();
}

#[test]
fn code_in_no_file_cannot_be_named_and_turns_prediction_off() {
    let case = Case::new("lifecycle.c").contract("account.contract").argument("jit");
    let (program, scratch) = (case.start(), Scratch::new());
    let generated = case.contract(scratch.write("jit.contract", "contract c: hot_loop hot_loop;"));
    generated.attach_to(program.pid()).finish().assert_says(2, &["JIT-compiled"]);
    case.watch(program.pid(), program).assert_says(1, &[OBSERVED_ONLY]);
}

#[test]
fn a_compiled_regular_expression_leaves_prediction_on() {
    let case = Case::new("regex.c").contract("lucky.contract").built_with("-lpcre2-8");
    assert_eq!(case.attach().verdicts(), ["lucky predicted"]);
    case.fixed().attach().assert_clean();
}

fn mailbox_user(crate_type: &str, file: &str) -> Case {
    let flags = format!("--crate-type={crate_type} -Cdebuginfo=0");
    let library = Program::new("programs/mailbox.rs").flags(&flags).named(file).build();
    let flags = format!("{} -Wl,--gc-sections", library.display());
    Case::new("mailbox_user.c").contract("lucky.contract").built_with(&flags)
}

const HAND_OFFS: [&str; 5] = ["channel", "mutex", "table", "thread", "relay"];

/// Each hand-off would be predicted if nothing were withheld, and the race after it still is.
fn check_hand_offs(user: &Case, watch: fn(&Case) -> Outcome) {
    for way in HAND_OFFS {
        let case = user.argument(way);
        let correct = watch(&case);
        correct.assert_clean();
        correct.assert_says(0, &[WITHHELD]);
        let racing = watch(&case.argument("race"));
        assert_eq!(racing.verdicts(), ["lucky predicted"], "{way}: {racing:#?}");
        assert_eq!(racing.summary()["contracts"][0]["predicted"], 1, "{way}: {racing:#?}");
    }
}

#[test]
fn a_rust_library_withholds_only_the_predictions_between_its_users() {
    let user = mailbox_user("cdylib", "libmailbox.so");
    check_hand_offs(&user, Case::run);
    for way in HAND_OFFS {
        let overridden = user.argument(way).flag("--evidence=predicted").run();
        assert_eq!(overridden.verdicts(), ["lucky predicted"], "{way}");
    }
    assert_eq!(user.argument("unused").argument("race").run().verdicts(), ["lucky predicted"]);
}

#[test]
fn threads_that_were_inside_a_rust_library_before_attaching_are_found() {
    check_hand_offs(&mailbox_user("cdylib", "libmailbox.so"), Case::attach);
}

#[test]
fn a_rust_library_that_is_linked_in_is_told_from_the_c_around_it() {
    let user = mailbox_user("staticlib", "libmailbox.a");
    check_hand_offs(&user, Case::run);
    let undescribed = user.built_with("-g0").argument("channel").run();
    undescribed.assert_clean();
    undescribed.assert_says(0, &["is Rust code", OBSERVED_ONLY]);
}

#[test]
fn a_clause_is_unchecked_only_where_a_prediction_may_have_been_withheld() {
    let user = mailbox_user("cdylib", "libmailbox.so");
    let is_unchecked = |case: Case| {
        let scratch = Scratch::new();
        let trace = scratch.path("trace.jsonl");
        case.flag(format!("--record={}", trace.display())).run().summary();
        std::fs::read_to_string(trace).unwrap().contains("nothing was predicted between")
    };
    assert!(is_unchecked(user.argument("channel")));
    assert!(!is_unchecked(user.argument("unused").argument("race")));
}

#[test]
fn openmp_orders_its_own_threads_and_its_locks_accuse_nobody() {
    let case = Case::new("openmp.c").built_with("-fopenmp");
    case.run().assert_clean();
    assert_eq!(case.argument("bug").run().verdicts(), ["lucky predicted", "plain observed"]);
}
