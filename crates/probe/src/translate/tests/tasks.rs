//! Tasks, and switches of stack.

use contract_common::tier;
use contractmon_core::trace::Unchecked;

use super::{
    check,
    rig::{Step::*, *},
    with_locks,
};
use crate::plan::Primitive;

const A: u64 = 0xa000;
const B: u64 = 0xb000;
const ENTER: Step = Enter(F, OUTER);
const EXIT: Step = Exit(F, OUTER);

fn with_tasks(tiers: u8) -> Rig {
    let mut rig = Rig::new(tiers);
    rig.translator.view.tasks.are_followed = true;
    rig
}

/// Without lock probes, nothing links the stretches that one thread runs.
fn without_locks() -> Rig {
    let mut rig = with_tasks(tier::CALLS);
    assert_eq!(rig.play(&[Pause(POLL)]), "gap 0 without locks");
    rig
}

#[test]
#[rustfmt::skip]
fn a_call_belongs_to_the_task_that_makes_it() {
    check(without_locks, &[
        ("two on one thread", &[Run(POLL, A), ENTER, EXIT, Pause(POLL), Run(POLL, B), ENTER, EXIT, Pause(POLL), ENTER],
            "task1: begin, enter f, exit f=7; task2: begin, enter f, exit f=7; t1: enter f"),
        ("it moves to another thread", &[Run(POLL, A), ENTER, EXIT, Pause(POLL), On(2), Run(POLL, A), ENTER],
            "task1: begin, enter f, exit f=7, enter f"),
        ("it pauses inside a call", &[Run(POLL, A), ENTER, Pause(POLL), Enter(G, TOP), On(2), Run(POLL, A), EXIT],
            "task1: begin, enter f; t1: enter g; task1: exit f=7"),
        ("its address has a new serial number", &[Run(POLL, A), ENTER, Pause(POLL), Argument(1), Run(POLL, A), ENTER],
            "task1: begin, enter f, end; task2: begin, enter f"),
        ("its address was freed",
            &[Run(POLL, A), ENTER, EXIT, Pause(POLL), Argument(A), Enter(FREE, OUTER), Argument(0), Run(POLL, A), ENTER],
            "task1: begin, enter f, exit f=7, end; t1: enter free; task2: begin, enter f"),
        ("the end of its run may go unseen", &[Run(OPEN_POLL, A), ENTER, EXIT], "enter f, unwind f"),
        ("until that end has been seen", &[Run(OPEN_POLL, A), Pause(OPEN_POLL), Run(OPEN_POLL, A), ENTER, EXIT],
            "task1: begin, enter f, exit f=7"),
        ("it misses a run", &[Run(POLL, A), ENTER, EXIT, Pause(POLL), Run(OPEN_POLL, A)],
            "task1: begin, enter f, exit f=7, switch"),
        ("it was running before the gap", &[On(2), ENTER, EXIT, Pause(POLL)], "t2: enter f, exit f=7, switch"),
    ]);
}

#[test]
#[rustfmt::skip]
fn what_one_thread_runs_is_ordered() {
    const LOCK: Step = Call(Primitive::Lock { shared: false, may_fail: false }, [5, 0]);
    check(|| with_tasks(tier::ALL), &[
        ("from the thread, to a task, to another", &[LOCK, Run(POLL, A), ENTER, Pause(POLL), Run(POLL, B), ENTER],
            "wait t1, acquire 5; task1: begin; t1: signal t1; task1: wait t1, catch up with locks, enter f, \
             signal t1; task2: begin, wait t1, catch up with locks, enter f"),
    ]);
}

#[test]
fn the_first_switch_of_stack_says_what_is_unchecked() {
    let mut rig = with_locks();
    let unchecked = Unchecked { clause: None, reason: "fibers".to_owned(), withholds: false };
    rig.translator.view.unchecked_by_switches = vec![unchecked];
    assert_eq!(rig.play(&[SwitchStack, SwitchStack]), "unchecked fibers, switch, switch");
}
