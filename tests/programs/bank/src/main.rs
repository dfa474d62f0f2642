//! Tasks that update one balance. The arguments are a scene and a number of workers, where 0 runs
//! everything on the main thread.

use std::{
    ffi::c_uint,
    hint::black_box,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use tokio::{
    runtime::Builder,
    sync::{Mutex, oneshot},
    task::yield_now,
};

static BALANCE: AtomicU64 = AtomicU64::new(0);

#[inline(never)]
fn get(balance: &AtomicU64) -> u64 {
    balance.load(SeqCst)
}

#[inline(never)]
fn set(balance: &AtomicU64, value: u64) {
    balance.store(value, SeqCst);
}

/// Leaves the same two calls to a stripped program, in a library that has symbols.
#[allow(unsafe_code, reason = "the standard library has no umask")]
fn umask(mask: c_uint) -> c_uint {
    unsafe extern "C" {
        safe fn umask(mask: c_uint) -> c_uint;
    }
    umask(mask)
}

fn read() -> u64 {
    umask(0);
    get(black_box(&BALANCE))
}

fn write(value: u64) {
    set(black_box(&BALANCE), value);
    umask(0o22);
}

/// Correct: a lock is held from each read to its write, while tasks move between workers.
async fn locked() {
    let lock = Arc::new(Mutex::new(()));
    let tasks = [(); 4].map(|()| {
        let lock = lock.clone();
        tokio::spawn(async move {
            for _ in 0..100 {
                let _held = lock.lock().await;
                let value = read();
                yield_now().await;
                write(value + 1);
            }
        })
    });
    for task in tasks {
        task.await.expect("the task ends");
    }
}

/// Correct: no task both reads and writes, though they share threads and reuse each other's memory.
async fn unrelated() {
    for step in 0..300 {
        let task = tokio::spawn(async move {
            if step % 3 == 0 {
                black_box(read());
            } else {
                // A thread that runs no task makes every third call.
                std::thread::scope(|scope| match step % 3 {
                    1 => drop(scope.spawn(move || write(step))),
                    _ => write(step),
                });
            }
        });
        task.await.expect("the task ends");
    }
    write(read());
}

/// Another task writes between one task's read and its write.
async fn lost_update() {
    let (has_read, may_write) = oneshot::channel();
    let other = tokio::spawn(async move {
        may_write.await.expect("the first task reads");
        write(7);
    });
    let first = tokio::spawn(async move {
        let value = read();
        has_read.send(()).expect("the other task waits");
        other.await.expect("the task ends");
        write(value + 1);
    });
    first.await.expect("the task ends");
}

/// The same, where the victim is the future that the main thread blocks on.
async fn lost_by_main() {
    let value = read();
    tokio::spawn(async { write(7) }).await.expect("the task ends");
    write(value + 1);
}

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let mut builder = match arguments[2].parse().expect("a number of workers") {
        0 => Builder::new_current_thread(),
        workers => {
            let mut builder = Builder::new_multi_thread();
            builder.worker_threads(workers);
            builder
        }
    };
    let runtime = builder.build().expect("the runtime starts");
    if std::env::var_os("WAIT").is_some() {
        println!("ready");
        std::io::stdin().read_line(&mut String::new()).expect("a line of input");
    }
    match arguments[1].as_str() {
        "locked" => runtime.block_on(locked()),
        "unrelated" => runtime.block_on(unrelated()),
        "lost_update" => runtime.block_on(lost_update()),
        _ => runtime.block_on(lost_by_main()),
    }
}
