//! Entries and exits, backstops, return sites and inherited calls.

use std::sync::atomic::{AtomicU64, Ordering};

use contract_common::tier;
use contractmon_elf::{Binary, DebugSearch, Module};

use super::{
    check,
    rig::{Step::*, *},
    with_locks,
};
use crate::{procfs, translate::UnprobedReturn};

#[test]
#[rustfmt::skip]
fn an_exit_belongs_to_the_open_call_with_its_frame() {
    check(with_locks, &[
        ("nested", &[Enter(F, OUTER), Enter(G, INNER), Exit(G, INNER), Exit(F, OUTER)],
            "enter f, enter g, exit g=7, exit f=7"),
        ("recursive", &[Enter(F, OUTER), Enter(F, INNER), Exit(F, INNER), Exit(F, OUTER)],
            "enter f, enter f, exit f=7, exit f=7"),
        ("another frame or callee", &[Enter(F, OUTER), Exit(F, INNER), Exit(G, OUTER)], "enter f"),
        ("another thread", &[Enter(F, OUTER), On(2), Exit(F, OUTER)], "enter f"),
        ("another return site", &[Enter(F, OUTER), Site(0x9100), ExitAtSite(F, OUTER)], "enter f"),
        ("its own return site", &[Enter(F, OUTER), ExitAtSite(F, OUTER)], "enter f, exit f=7"),
        ("a tail call returns for both", &[Enter(WRAPPER, OUTER), Enter(G, OUTER), Exit(WRAPPER, OUTER)],
            "enter wrapper, enter g, exit g=?, exit wrapper=7"),
        ("a tail call through a pointer", &[Enter(OPEN, OUTER), Enter(G, OUTER)], "enter open, enter g"),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_call_that_never_returns_is_unwound() {
    check(with_locks, &[
        ("its caller returns", &[Enter(F, OUTER), Enter(G, INNER), Exit(F, OUTER)],
            "enter f, enter g, unwind g, exit f=7"),
        ("the stack has shrunk", &[Enter(F, INNER), Enter(G, OUTER)], "enter f, unwind f, enter g"),
        ("its frame is used again", &[Enter(F, OUTER), Enter(G, OUTER)], "enter f, unwind f, enter g"),
        ("from another site", &[Enter(OPEN, OUTER), Site(0x9100), Enter(G, OUTER)],
            "enter open, unwind open, enter g"),
        ("its return address is gone", &[Enter(F, OUTER), Overwrite(OUTER), Enter(G, INNER)],
            "enter f, unwind f, enter g"),
    ]);
}

#[test]
fn a_backstop_repeats_no_entry_and_shows_unknown_callers() {
    let mut rig = with_locks();
    assert_eq!(
        rig.play(&[Enter(F, OUTER), Backstop(F, OUTER), Exit(F, OUTER)]),
        "enter f, exit f=7"
    );
    assert!(rig.translator.requests.unknown_callers.is_empty());

    // An entry is repeated only once, so the second is a new call.
    let steps = [Enter(F, OUTER), Backstop(F, OUTER), Backstop(F, OUTER), Backstop(F, INNER)];
    assert_eq!(rig.play(&steps), "enter f, unwind f, enter f, enter f");
    assert_eq!(rig.translator.requests.unknown_callers, [F]);
}

#[test]
fn a_window_may_open_between_a_known_caller_and_the_backstop() {
    for (site, unknown) in [(SITE, &[][..]), (0x9100, &[F])] {
        let mut rig = with_locks();
        rig.translator.view.callees[F].note_return_to(SITE);
        assert_eq!(rig.play(&[Site(site), Backstop(F, OUTER)]), "enter f");
        assert_eq!(rig.translator.requests.unknown_callers, unknown);
    }
}

#[test]
fn each_new_return_site_is_asked_for_once() {
    let mut rig = with_locks();
    rig.translator.view.callees[OPEN].note_return_to(0x9200);
    for site in [SITE, SITE, 0x9100, 0x9200] {
        rig.play(&[Site(site), Enter(OPEN, OUTER), Enter(F, INNER)]);
    }
    let expected = [SITE, 0x9100].map(|address| UnprobedReturn { callee: OPEN, address });
    assert_eq!(rig.translator.requests.return_sites, expected);
}

/// This test's own program, whose unwind tables are real, and the address of one of its functions.
fn own_program() -> (Module, u64) {
    let function = own_program as *const () as u64;
    let maps = std::fs::read_to_string("/proc/self/maps").expect("it has a map");
    let mut mappings = maps.lines().filter_map(procfs::executable_mapping);
    let mapping =
        mappings.find(|own| (own.start..own.end).contains(&function)).expect("it is code");
    let binary =
        Binary::open("/proc/self/exe".as_ref(), &DebugSearch::default()).expect("it is ELF");
    let bias = crate::process::bias(&binary, &mapping).expect("it is a segment");
    (Module { binary: binary.into(), bias }, function)
}

#[test]
fn a_call_from_before_the_gap_is_found_on_the_stack_and_never_counts() {
    let (module, function) = own_program();
    for is_exit_seen in [true, false] {
        // `f` has called `g` with its very first instruction, so their frames are adjacent.
        let stack = [function + 1, SITE].map(AtomicU64::new);
        let [inner, outer] = [0, 1].map(|index| stack[index].as_ptr() as u64);
        let (mut rig, tid) = (with_locks(), std::process::id());
        rig.play(&[Enter(G, TOP), On(tid), Window(2, tier::ALL)]);
        rig.translator.view.modules = vec![module.clone()];
        rig.translator.view.callees[F].code[0] = function..function + 1;
        rig.stack = vec![function + 1, SITE];
        assert_eq!(
            rig.play(&[Site(function + 1), Enter(G, inner), Exit(G, inner), Drained, Drained]),
            format!("gap 0; t{tid}: enter f, enter g, exit g=7")
        );
        let last = if is_exit_seen {
            Exit(F, outer)
        } else {
            stack[1].store(0, Ordering::SeqCst);
            // Records from inside it may still be in the ring, so it lasts for one more drain.
            assert_eq!(rig.play(&[Drained]), "");
            Drained
        };
        assert_eq!(rig.play(&[Site(SITE), last]), format!("t{tid}: unwind f"));
    }
}
