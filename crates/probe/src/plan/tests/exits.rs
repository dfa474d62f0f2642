//! The choice of exits, and of backstops.

use contractmon_elf::Module;

use super::{address, plan, program};
use crate::plan::{Conditions, Plan, Probe, Role};

const CONTRACT: &str = "contract c: get set <- set;";
const CALLS_TWICE: &str = "int main(void) { get(); set(); get(); set(); }";
const TAKES_ADDRESS: &str = "int (*volatile kept)(void) = get; int main(void) { get(); set(); }";

/// How a probe sees a return.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Uretprobe,
    ReturnSite,
    Ret,
    BackstopRet,
}

fn exits_of(plan: &Plan, name: &str) -> Vec<Way> {
    let way = |probe: &Probe| match probe.role {
        Role::Exit { callee, returns_to, .. } if plan.callees[callee].definition.name == name => {
            Some(match (returns_to, probe.backstop) {
                _ if probe.on_return => Way::Uretprobe,
                (Some(_), _) => Way::ReturnSite,
                (None, Some(_)) => Way::BackstopRet,
                (None, None) => Way::Ret,
            })
        }
        _ => None,
    };
    plan.probes.iter().filter_map(way).collect()
}

fn no_uretprobes() -> Conditions {
    Conditions { no_uretprobes: Some("the test forbids them".to_owned()), ..Conditions::default() }
}

fn exits_of_get(program: &Module, conditions: Conditions) -> Vec<Way> {
    exits_of(&plan(program, CONTRACT, conditions), "get")
}

#[test]
fn a_function_with_only_direct_callers_is_seen_at_their_return_sites() {
    assert_eq!(exits_of_get(&program(CALLS_TWICE), no_uretprobes()), [Way::ReturnSite; 2]);
}

#[test]
fn a_function_whose_address_is_taken_gets_the_cheapest_way_that_is_allowed() {
    let program = program(TAKES_ADDRESS);
    assert_eq!(exits_of_get(&program, Conditions::default()), [Way::Uretprobe]);
    assert_eq!(exits_of_get(&program, no_uretprobes()), [Way::BackstopRet, Way::ReturnSite]);
    let slow_removal = Conditions { is_sparing: true, ..no_uretprobes() };
    assert_eq!(exits_of_get(&program, slow_removal), [Way::Ret]);
}

#[test]
fn a_program_that_can_unwind_gets_no_uretprobe() {
    let jumps = "#include <setjmp.h>\n jmp_buf back; void leave(void) { longjmp(back, 1); }";
    let program = program(&format!("{jumps} {TAKES_ADDRESS}"));
    assert_eq!(exits_of_get(&program, Conditions::default()), [Way::BackstopRet, Way::ReturnSite]);
}

#[test]
fn a_return_site_can_be_learnt_only_after_a_call() {
    let modules = [program(TAKES_ADDRESS)];
    let plan = plan(&modules[0], CONTRACT, no_uretprobes());
    let site = plan.probes.iter().find_map(|probe| match probe.role {
        Role::Exit { returns_to, .. } => returns_to,
        _ => None,
    });
    assert!(plan.return_site_probe(&modules, 0, 0, site.unwrap()).is_some());
    assert!(plan.return_site_probe(&modules, 0, 0, address(&modules[0], "main") + 1).is_none());
}

#[test]
fn an_accessor_is_probed_at_its_callers_unless_its_address_is_taken() {
    let source = r#"
        int value;
        KEPT __attribute__((optimize("O2"))) int peek(void) { return value; }
        int main(void) { peek(); set(); }
    "#;
    let are_entries_inside = |source: &str| -> Vec<bool> {
        let program = program(source);
        let plan = plan(&program, "contract c: peek set <- set;", Conditions::default());
        let own = program.binary.function_range(address(&program, "peek")).unwrap();
        let is_peek = |callee: usize| plan.callees[callee].definition.name == "peek";
        let entries = plan.probes.iter();
        entries
            .filter(|probe| matches!(probe.role, Role::Entry { callee, .. } if is_peek(callee)))
            .map(|probe| own.contains(&probe.address))
            .collect()
    };
    assert_eq!(are_entries_inside(source), [false]);
    assert_eq!(are_entries_inside(&format!("{source} int (*volatile kept)(void) = peek;")), [true]);
}
