//! Futexes, signals and the lives of threads. Raw tracepoints, so that tracefs is not needed.

use aya_ebpf::{macros::raw_tracepoint, programs::RawTracePointContext};
use aya_log_ebpf::warn;
use contract_common::{kind, register, tier};

use crate::{
    ring::{count_loss, emit},
    task::{Current, current_task, field, host, tid_of},
    threads,
};

const SYS_RT_SIGRETURN: u64 = 15;
const SYS_FUTEX: u64 = 202;

const FUTEX_COMMAND: u64 = 0x7f;
const FUTEX_WAIT: u64 = 0;
const FUTEX_WAKE: u64 = 1;
const FUTEX_REQUEUE: u64 = 3;
const FUTEX_CMP_REQUEUE: u64 = 4;
const FUTEX_WAKE_OP: u64 = 5;
const FUTEX_LOCK_PI: u64 = 6;
const FUTEX_UNLOCK_PI: u64 = 7;
const FUTEX_WAIT_BITSET: u64 = 9;
const FUTEX_WAKE_BITSET: u64 = 10;
const FUTEX_WAIT_REQUEUE_PI: u64 = 11;
const FUTEX_CMP_REQUEUE_PI: u64 = 12;
const FUTEX_LOCK_PI2: u64 = 13;

#[inline(always)]
fn saved(registers: u64, register: u8) -> u64 {
    field(registers, u32::from(register) * 8)
}

#[inline(always)]
fn watched_for_locks() -> Option<Current> {
    Current::watched().filter(|current| current.is_on(tier::LOCKS))
}

#[raw_tracepoint]
fn sys_enter(context: RawTracePointContext) -> u32 {
    let Some(current) = watched_for_locks() else {
        return 0;
    };
    let registers: u64 = context.arg(0);
    match context.arg(1) {
        SYS_RT_SIGRETURN => emit(current, kind::SIGNAL_END, [0, 0], false),
        SYS_FUTEX => {
            let second = match saved(registers, register::RSI) & FUTEX_COMMAND {
                FUTEX_WAKE | FUTEX_WAKE_BITSET | FUTEX_UNLOCK_PI => 0,
                FUTEX_REQUEUE | FUTEX_CMP_REQUEUE | FUTEX_WAKE_OP | FUTEX_CMP_REQUEUE_PI => {
                    saved(registers, register::R8)
                }
                _ => return 0,
            };
            let words = [saved(registers, register::RDI), second];
            emit(current, kind::FUTEX_WAKE, words, false);
        }
        _ => {}
    }
    0
}

#[raw_tracepoint]
fn sys_exit(context: RawTracePointContext) -> u32 {
    let Some(current) = watched_for_locks() else {
        return 0;
    };
    let registers: u64 = context.arg(0);
    // A wait returns 0 or an error, which spares most other calls the read.
    if context.arg::<i64>(1) <= 0
        && saved(registers, register::ORIG_RAX) == SYS_FUTEX
        && let FUTEX_WAIT
        | FUTEX_WAIT_BITSET
        | FUTEX_LOCK_PI
        | FUTEX_LOCK_PI2
        | FUTEX_WAIT_REQUEUE_PI = saved(registers, register::RSI) & FUTEX_COMMAND
    {
        let word = saved(registers, register::RDI);
        emit(current, kind::FUTEX_WOKEN, [word, 0], false);
    }
    0
}

#[raw_tracepoint]
fn signal_deliver(context: RawTracePointContext) -> u32 {
    const SIG_IGN: u64 = 1;
    if let Some(current) = watched_for_locks() {
        let handler: u64 = field(context.arg(2), 0);
        if handler > SIG_IGN {
            emit(current, kind::SIGNAL_START, [0, 0], false);
        }
    }
    0
}

#[raw_tracepoint]
fn sched_process_fork(context: RawTracePointContext) -> u32 {
    let (Some(current), Some(host)) = (Current::watched(), host()) else {
        return 0;
    };
    let child: u64 = context.arg(1);
    let tid = tid_of(host, child);
    if tid == 0 {
        warn!(&context, "cannot read the id of a new thread");
        count_loss(current);
    } else if field::<u32>(child, host.task_pid) == field::<u32>(child, host.task_tgid) {
        emit(current, kind::FORK, [tid.into(), 0], true);
    } else if current.is_on(tier::CALLS) {
        let values = [tid.into(), field(child, host.task_fsbase)];
        emit(current, kind::THREAD_START, values, false);
    }
    0
}

#[raw_tracepoint]
fn sched_process_exit(_: RawTracePointContext) -> u32 {
    let (Some(current), Some(host)) = (Current::watched(), host()) else {
        return 0;
    };
    threads::forget(current.tid());
    let task = current_task();
    // The main thread takes the probes with it, so its end cannot wait.
    let is_main = field::<u32>(task, host.task_pid) == field::<u32>(task, host.task_tgid);
    if is_main || current.is_on(tier::CALLS) {
        let values = [field(task, host.task_fsbase), 0];
        emit(current, kind::THREAD_END, values, is_main);
    }
    0
}

#[raw_tracepoint]
fn task_rename(context: RawTracePointContext) -> u32 {
    if let (Some(_), Some(host)) = (Current::watched(), host())
        && let Some(thread) = threads::find(tid_of(host, context.arg(0)))
    {
        thread.is_renamed = 1;
    }
    0
}

#[raw_tracepoint]
fn sched_process_exec(_: RawTracePointContext) -> u32 {
    if let Some(current) = Current::watched() {
        emit(current, kind::EXEC, [0, 0], true);
    }
    0
}
