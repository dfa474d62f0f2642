//! Tokio's tables, and stack switches.

use contractmon_elf::Module;

use super::{address, plan, program};
use crate::plan::{Conditions, Plan, Probe, Role};

const CONTRACT: &str = "contract c: get set <- set;";
const MAIN: &str = "int main(void) { get(); set(); }";

/// A program with the strings that Rust and tokio leave, and one table of `functions` and `offsets`.
fn with_task_table(functions: usize, offsets: &str) -> Module {
    let others = "other, ".repeat(functions - 1);
    program(&format!(
        r#"const char marks[] = "library/core/src/ tokio/src/runtime/task/state.rs";
        KEPT int poll_task(void *task) {{ return getpid(); }}
        KEPT void other(void) {{}}
        const struct {{ long gap; void *functions[{functions}]; long offsets[3]; }} table =
            {{ 0, {{ poll_task, {others} }}, {{ {offsets} }} }};
        {MAIN}"#
    ))
}

fn probes(plan: &Plan, has_role: fn(&Role) -> bool) -> Vec<&Probe> {
    plan.probes.iter().filter(|probe| has_role(&probe.role)).collect()
}

#[test]
fn tokios_poll_function_and_task_id_are_found_by_their_table() {
    for functions in [6, 7] {
        let program = with_task_table(functions, "128, 32, 40");
        let plan = plan(&program, CONTRACT, Conditions::default());
        let [start] = probes(&plan, |role| matches!(role, Role::TaskStart { .. }))[..] else {
            panic!("there is one poll function");
        };
        let poll = program.binary.function_range(address(&program, "poll_task")).unwrap();
        assert!(poll.contains(&start.address));
        let id = start.site.values[1];
        assert_eq!((id.loads, id.offsets[0]), (1, 40));
        assert!(plan.unchecked.is_empty());
    }
}

#[test]
fn a_tokio_whose_table_is_strange_leaves_the_clause_unchecked() {
    let plan = plan(&with_task_table(7, "128, 32, 41"), CONTRACT, Conditions::default());
    assert!(probes(&plan, |role| matches!(role, Role::TaskStart { .. })).is_empty());
    assert!(plan.unchecked[0].reason.contains("a tokio whose tasks cannot be followed"));
}

#[test]
fn a_stack_switch_is_probed_only_for_a_clause_that_joins_calls() {
    let switches = |program: &Module, contract| {
        let plan = plan(program, contract, Conditions::default());
        probes(&plan, |role| *role == Role::StackSwitch).len()
    };
    let fibers = program(&format!("KEPT int swapcontext(void) {{ return getpid(); }} {MAIN}"));
    assert_eq!(switches(&fibers, CONTRACT), 1);
    assert_eq!(switches(&fibers, "contract c: get <- set;"), 0);
    assert_eq!(switches(&program(MAIN), CONTRACT), 0);
}
