//! A Rust library for C programs. None of its synchronisation makes a call unless it must block.

use std::sync::{
    LazyLock, Mutex,
    atomic::{AtomicBool, Ordering},
    mpsc::{Receiver, Sender, channel},
};

static CHANNEL: LazyLock<(Sender<()>, Mutex<Receiver<()>>)> = LazyLock::new(|| {
    let (sender, receiver) = channel();
    (sender, Mutex::new(receiver))
});
static MUTEX: Mutex<()> = Mutex::new(());
static FLAG: AtomicBool = AtomicBool::new(false);

type Callback = extern "C" fn();

#[unsafe(no_mangle)]
pub extern "C" fn mailbox_send() {
    CHANNEL.0.send(()).unwrap();
}

#[unsafe(no_mangle)]
pub extern "C" fn mailbox_receive() {
    CHANNEL.1.lock().unwrap().recv().unwrap();
}

#[unsafe(no_mangle)]
pub extern "C" fn mailbox_locked(work: Callback) {
    let _held = MUTEX.lock().unwrap();
    work();
}

/// Starts a thread that runs `work` between two waits, and under the mutex.
#[unsafe(no_mangle)]
pub extern "C" fn mailbox_spawn(before: Callback, work: Callback, after: Callback) {
    std::thread::spawn(move || {
        before();
        let held = MUTEX.lock().unwrap();
        work();
        drop(held);
        after();
    });
}

extern "C" fn raise() {
    FLAG.store(true, Ordering::Release);
}

extern "C" fn await_raised() {
    while !FLAG.load(Ordering::Acquire) {}
}

/// Functions that have no exported name.
#[unsafe(no_mangle)]
pub extern "C" fn mailbox_operations() -> &'static [Callback; 2] {
    &[raise, await_raised]
}
