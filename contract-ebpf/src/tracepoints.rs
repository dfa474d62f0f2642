//! Futexes, signals and the lives of threads. Raw tracepoints, so that tracefs is not needed.

use aya_ebpf::{macros::raw_tracepoint, programs::RawTracePointContext};
use aya_log_ebpf::warn;
use contract_common::{arch::syscall, kind, tier};

use crate::{
    futex,
    ring::{count_loss, emit},
    task::{Current, current_task, field, host, tid_of},
    threads,
};

#[inline(always)]
fn watched_for_locks() -> Option<Current> {
    Current::watched().filter(|current| current.is_on(tier::LOCKS))
}

#[raw_tracepoint]
fn sys_enter(context: RawTracePointContext) -> u32 {
    let Some(current) = watched_for_locks() else {
        return 0;
    };
    match context.arg(1) {
        syscall::RT_SIGRETURN => emit(current, kind::SIGNAL_END, [0, 0], false),
        number => futex::report_wake(current, number, context.arg(0)),
    }
    0
}

#[raw_tracepoint]
fn sys_exit(context: RawTracePointContext) -> u32 {
    if let Some(current) = watched_for_locks() {
        futex::report_wait(current, context.arg(1), context.arg(0));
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
        let values = [tid.into(), field(child, host.task_thread_pointer())];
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
        let values = [field(task, host.task_thread_pointer()), 0];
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
