//! Programs whose bugs are marked, each with its fixed twin.

use super::harness::assert_marked_bugs_only;

macro_rules! marked {
    ($folder:ident; $($test:ident: $name:ident),*) => {$(
        #[test]
        fn $test() {
            assert_marked_bugs_only(stringify!($folder), stringify!($name));
        }
    )*};
}

// The fifteen small programs of Gluon's evaluation.
marked! {
    benchmarks;
    account: Account, allocate_vector: AllocateVector, arithmetic_db: ArithmeticDb,
    connection: Connection, coord03: Coord03, coord04: Coord04, elevator: Elevator,
    jigsaw: Jigsaw, knight: Knight, local: Local, nasa: Nasa, store: Store,
    string_buffers: StringBuffers, under_reporting: UnderReporting, vector_fail: VectorFail
}

marked! {
    programs;
    calls: Calls, library: Library, locks: Locks, pack: Pack, servlet: Servlet,
    threads: Threads
}
