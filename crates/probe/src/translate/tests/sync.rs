//! Locks, futexes, signal handlers, `once` and `join`.

use contract_common::kind;

use super::{
    check,
    rig::{Step::*, *},
    with_locks,
};
use crate::plan::Primitive;

const LOCK: Step = Call(Primitive::Lock { shared: false, may_fail: false }, [5, 0]);
const READ_LOCK: Step = Call(Primitive::Lock { shared: true, may_fail: false }, [5, 0]);
const TRY_LOCK: Step = Call(Primitive::Lock { shared: false, may_fail: true }, [5, 0]);
const SPIN: Step = Call(Primitive::SpinLock, [5, 0]);
const UNLOCK: Step = Call(Primitive::Unlock, [5, 0]);
const WORK: Step = Enter(F, OUTER);

#[test]
#[rustfmt::skip]
fn a_lock_is_taken_by_the_time_of_the_next_event() {
    check(with_locks, &[
        ("still blocked", &[LOCK], ""),
        ("after its holder lets go", &[LOCK, On(2), UNLOCK, On(MAIN), WORK],
            "t2: release 5; t1: acquire 5, enter f"),
        ("for reading", &[READ_LOCK, UNLOCK], "acquire 5 shared, release 5 shared"),
        ("recursive", &[LOCK, LOCK, WORK], "acquire 5, acquire 5, enter f"),
        ("spinning", &[SPIN, SPIN, SPIN, WORK], "acquire 5, enter f"),
        ("a try that succeeds", &[TRY_LOCK, Returns(0)], "acquire 5"),
        ("a try that fails", &[TRY_LOCK, Returns(libc::EBUSY), WORK], "enter f"),
        ("its owner died", &[TRY_LOCK, Returns(libc::EOWNERDEAD)], "acquire 5"),
        ("its outcome is unseen", &[TRY_LOCK, WORK], "acquire 5, enter f"),
        ("a condition", &[Call(Primitive::CondWait, [6, 5]), On(2), Call(Primitive::Signal, [6, 0]), On(MAIN), WORK],
            "release 5; t2: signal 6; t1: wait 6, acquire 5, enter f"),
    ]);
}

#[test]
#[rustfmt::skip]
fn futexes_and_signal_handlers_give_more_order_and_never_less() {
    const WAKE: Step = Kernel(kind::FUTEX_WAKE, [8, 0]);
    const WOKEN: Step = Kernel(kind::FUTEX_WOKEN, [8, 0]);
    const HANDLER: Step = Kernel(kind::SIGNAL_START, [0; 2]);
    const RESUME: Step = Kernel(kind::SIGNAL_END, [0; 2]);
    check(with_locks, &[
        ("a wake", &[WAKE, On(2), WOKEN], "signal futex 8; t2: wait futex 8"),
        ("a requeue", &[Kernel(kind::FUTEX_WAKE, [8, 9]), On(2), WOKEN],
            "signal futex 8, signal futex 9; t2: wait futex 8, wait futex 9"),
        ("a wake from inside a lock", &[LOCK, WAKE], "catch up, signal futex 8"),
        ("woken in a call that began unseen", &[On(2), WOKEN, WORK], "t2: wait futex 8, catch up with locks, enter f"),
        ("a handler while blocked", &[LOCK, HANDLER, Enter(G, INNER), Exit(G, INNER), RESUME, WORK],
            "catch up with locks, enter g, exit g=7, acquire 5, enter f"),
        ("a handler that does nothing", &[LOCK, HANDLER, RESUME, WORK], "acquire 5, enter f"),
        ("a handler from before the gap", &[RESUME, WORK], "catch up with locks, enter f"),
    ]);
}

#[test]
#[rustfmt::skip]
fn once_and_join_wait_for_the_right_thread() {
    const ONCE: Step = Call(Primitive::Once, [4, 0]);
    const ONCE_DONE: Step = Call(Primitive::Once, [4, 2]);
    const START: Step = Kernel(kind::THREAD_START, [2, 0xa0]);
    const END: Step = Kernel(kind::THREAD_END, [0xa0, 0]);
    const JOIN: Step = Call(Primitive::Join, [0xa0, 0]);
    check(with_locks, &[
        ("an initialiser with no later event", &[ONCE, On(2), ONCE_DONE, WORK], "signal 4; t2: wait 4, enter f"),
        ("an initialiser that makes a call", &[ONCE, Enter(G, 0x400), Exit(G, 0x400), WORK],
            "signal 4, wait 4, enter g, exit g=7, signal 4, enter f"),
        ("a join", &[START, JOIN, On(2), END, On(MAIN), WORK], "fork t2; t2: end; t1: join t2, enter f"),
        ("an end that was not seen", &[JOIN, WORK], "catch up, enter f"),
        ("the handle is reused first", &[START, JOIN, On(2), END, On(3), Kernel(kind::THREAD_START, [4, 0xa0])],
            "fork t2; t2: end; t1: join t2; t3: fork t4"),
        ("a lock at a thread's end", &[On(2), LOCK, END], "t2: acquire 5, end"),
    ]);
}
