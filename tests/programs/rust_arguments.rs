//! Methods whose arguments are not where C would put them. The fixed twin's spoiler has another store.

use std::{
    hint::black_box,
    io,
    sync::{
        Barrier,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    thread,
};

#[derive(Default)]
struct Store(AtomicU32);

impl Store {
    /// The result is small, yet comes back through a hidden pointer.
    #[inline(never)]
    fn get(&self) -> io::Result<u32> {
        black_box(self);
        black_box(Ok(self.0.load(SeqCst)))
    }

    #[inline(never)]
    fn set(&self, value: u32) {
        black_box(self).0.store(value, SeqCst);
    }

    /// `lifetime` takes two registers.
    #[inline(never)]
    fn touch(&self, lifetime: Option<u32>, key: u64) {
        black_box((self, lifetime, key));
    }

    #[inline(never)]
    fn label(&self, _nothing: (), name: &str) {
        black_box((self, name));
    }
}

fn use_keys(store: &Store, key: u64) {
    store.touch(black_box(Some(60)), black_box(key));
    // Each copy of the name has an address of its own.
    store.label((), black_box(&String::from("name")));
}

fn main() {
    let (store, other, turn) = (Store::default(), Store::default(), Barrier::new(2));
    let spoilt = if cfg!(fixed) { &other } else { &store };
    thread::scope(|scope| {
        scope.spawn(|| {
            turn.wait();
            spoilt.set(black_box(7));
            use_keys(spoilt, 2222);
            turn.wait();
        });
        let value = store.get().unwrap();
        use_keys(&store, 1111);
        turn.wait();
        turn.wait();
        store.set(value + 1);
        use_keys(&store, 1111);
    });
}
