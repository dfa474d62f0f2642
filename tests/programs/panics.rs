//! A panic passes through a watched method of a generic type, and then comes the usual bug.

use std::{
    hint::black_box,
    sync::{Barrier, Mutex},
    thread,
};

const IS_FIXED: bool = cfg!(fixed);

struct Shelf<T>(Mutex<Vec<T>>);

impl<T: Copy> Shelf<T> {
    #[inline(never)]
    fn count(&self, label: &str) -> usize {
        assert!(!label.is_empty());
        self.0.lock().map_or(0, |items| items.len())
    }

    #[inline(never)]
    fn pick(&self, label: &str, index: usize) -> Option<T> {
        black_box(label);
        self.0.lock().ok()?.get(index).copied()
    }
}

trait Clear {
    fn clear(&self, label: &str);
}

impl<T> Clear for Shelf<T> {
    #[inline(never)]
    fn clear(&self, label: &str) {
        black_box(label);
        self.0.lock().iter_mut().for_each(|items| items.clear());
    }
}

fn perform<T: Copy + Send>(item: T) {
    let (shelf, outer, turn) = (Shelf(Mutex::new(vec![item])), Mutex::new(()), Barrier::new(2));
    // Only part of the string is the label, so the length matters.
    let label = |text: &'static str| black_box(&text[..3]);
    thread::scope(|scope| {
        scope.spawn(|| {
            turn.wait();
            let held = IS_FIXED.then(|| outer.lock());
            shelf.clear(label("topmost"));
            drop(held);
            turn.wait();
        });
        let panicked = std::panic::catch_unwind(|| shelf.count(black_box(""))).is_err();
        let held = IS_FIXED.then(|| outer.lock());
        let count = shelf.count(label("top shelf"));
        turn.wait();
        if !IS_FIXED {
            turn.wait();
        }
        println!("panicked: {panicked}, picked: {}", shelf.pick(label("top"), count - 1).is_some());
        drop(held);
        if IS_FIXED {
            turn.wait();
        }
    });
}

fn main() {
    std::panic::set_hook(Box::new(|_| ()));
    perform(1u8);
    perform(2u64);
}
