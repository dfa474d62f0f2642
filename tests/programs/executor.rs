//! Correct: one future looks at the account and another resets it, on a home-made executor.

use std::{
    hint::black_box,
    pin::Pin,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    task::{Context, Waker},
};

static ACCOUNT: AtomicU64 = AtomicU64::new(0);

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn get_balance(account: &AtomicU64) -> u64 {
    account.load(SeqCst)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn set_balance(account: &AtomicU64, balance: u64) {
    account.store(balance, SeqCst);
}

fn poll(job: Pin<Box<dyn Future<Output = ()>>>) {
    assert!(black_box(job).as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready());
}

fn main() {
    poll(Box::pin(async { assert_eq!(get_balance(black_box(&ACCOUNT)), 0) }));
    std::thread::spawn(|| set_balance(black_box(&ACCOUNT), 1)).join().unwrap();
    poll(Box::pin(async { set_balance(black_box(&ACCOUNT), 7) }));
}
