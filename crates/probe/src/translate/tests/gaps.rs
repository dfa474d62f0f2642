//! Windows, losses, and the records that are about the process as a whole.

use contract_common::{kind, tier};

use super::{
    check,
    rig::{Step::*, *},
    with_locks,
};
use crate::translate::Child;

#[test]
#[rustfmt::skip]
fn a_gap_comes_before_all_that_a_loss_could_affect() {
    check(with_locks, &[
        ("a loss", &[Enter(F, OUTER), Losses(3), Exit(F, OUTER), Enter(G, OUTER)], "enter f, gap 3, enter g"),
        ("before the first record", &[Losses(1), Enter(F, OUTER)], "gap 1, enter f"),
        ("after the last record", &[Enter(F, OUTER), Losses(2), Drained, Drained], "enter f, gap 2"),
        ("a new window", &[Enter(F, OUTER), Window(2, tier::CALLS), Enter(G, INNER)],
            "enter f, gap 0 without locks, enter g"),
        ("a straggler is lost too", &[Losses(1), Enter(F, OUTER), Losses(0), Exit(F, OUTER), Losses(1), Drained],
            "gap 1, enter f, gap 1"),
        ("but not from an old window",
            &[Enter(F, OUTER), Window(2, tier::ALL), Enter(G, OUTER), Window(1, tier::ALL), Exit(G, OUTER), Drained],
            "enter f, gap 0, enter g"),
    ]);
}

#[test]
fn nothing_counts_from_an_exec_or_the_end_of_the_main_thread_until_the_next_window() {
    for kind in [kind::EXEC, kind::THREAD_END] {
        let mut rig = with_locks();
        assert_eq!(rig.play(&[Enter(F, OUTER), Kernel(kind, [0; 2]), Exit(F, OUTER)]), "enter f");
        let requests = &rig.translator.requests;
        assert_eq!((requests.refresh, requests.has_execed), (true, kind == kind::EXEC));
        rig.translator.resume(2 << tier::BITS | u32::from(tier::ALL), false);
        let steps = [Enter(F, OUTER), Window(2, tier::ALL), Enter(G, OUTER)];
        assert_eq!(rig.play(&steps), "gap 0, enter g");
    }
}

#[test]
fn only_a_child_of_a_traced_main_thread_is_held() {
    for (is_traced, tid, is_held) in [(true, MAIN, true), (true, 2, false), (false, MAIN, false)] {
        let mut rig = with_locks();
        rig.translator.is_traced = is_traced;
        rig.play(&[On(tid), Kernel(kind::FORK, [9, 0])]);
        assert_eq!(rig.translator.requests.children, [Child { pid: 9, is_held }]);
    }
}

#[test]
fn records_wait_for_a_new_plan_and_count_only_if_it_keeps_the_probes() {
    for (keeps_probes, expected) in [(true, "enter f, enter g"), (false, "")] {
        let mut rig = with_locks();
        let steps = [Planning, Enter(F, OUTER), Kernel(kind::FORK, [9, 0]), Enter(G, INNER)];
        assert_eq!(rig.play(&steps), "");
        assert_eq!(rig.translator.requests.children.len(), 1, "a child cannot wait");
        assert_eq!(rig.play(&[Planned { keeps_probes }]), expected);
    }
}
