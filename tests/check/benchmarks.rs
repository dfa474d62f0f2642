//! Fifteen atomicity bugs that are known from the literature, each with its fixed twin.

use crate::{
    harness::{BUILDS, assert_marked_bugs_only},
    support::fixture,
};

macro_rules! benchmarks {
    ($($name:ident.$ending:ident),*) => {$(
        #[test]
        fn $name() {
            let source = concat!("check/benchmarks/", stringify!($name), ".", stringify!($ending));
            assert_marked_bugs_only(source, &fixture(source).with_extension("contract"), &BUILDS);
        }
    )*};
}

benchmarks! {
    account.c, allocate_vector.c, arithmetic_db.c, connection.cpp, coord03.c, coord04.cpp,
    elevator.c, jigsaw.cpp, knight.c, local.c, nasa.c, store.cpp, string_buffer.c,
    under_reporting.c, vector_fail.cpp
}
