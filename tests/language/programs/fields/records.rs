//! Passes records with known contents to functions that each stand for one way to read a field.
#![allow(dead_code)]

use std::{
    hint::black_box,
    sync::{Arc, atomic::AtomicI32},
};

struct Conn {
    port: u16,
    data: i64,
}

struct Id(u8, u32);

#[derive(Clone, Copy)]
enum State {
    Idle,
    Busy,
}

struct Order {
    is_open: bool,
    name: String,
    label: &'static str,
    boxed: Box<Conn>,
    counted: Arc<Conn>,
    optional: Option<Box<Conn>>,
    id: Id,
    state: State,
    count: AtomicI32,
    key: [u8; 8],
}

macro_rules! watched {
    ($($name:ident)*) => {
        $(#[inline(never)]
        #[unsafe(no_mangle)]
        fn $name(order: &Order) {
            black_box((order, stringify!($name)));
        })*

        fn call_all(order: &Order) {
            $($name(order);)*
        }
    };
}

watched!(is_open name label boxed counted optional tuple state count key);

fn main() {
    let conn = |data| Conn { port: 80, data };
    call_all(black_box(&Order {
        is_open: true,
        name: "k".to_owned(),
        label: &"labelled"[..5],
        boxed: Box::new(conn(-1)),
        counted: Arc::new(conn(-2)),
        optional: Some(Box::new(conn(-3))),
        id: Id(1, 77),
        state: State::Busy,
        count: AtomicI32::new(-8),
        key: *b"key\0\0\0\0\0",
    }));
}
