//! The system calls that wake and wait on futexes.
//!
//! A wake is reported as it begins and a wait as it ends, so the ring has them in that order.

use contract_common::{arch::syscall, kind};

use crate::{
    ring::{count_loss, emit},
    task::{Current, field},
    values::read_user,
};

const FUTEX_COMMAND: u64 = 0x7f;
const FUTEX_WAIT: u64 = 0;
const FUTEX_WAKE: u64 = 1;
const FUTEX_REQUEUE: u64 = 3;
const FUTEX_CMP_REQUEUE: u64 = 4;
const FUTEX_WAKE_OP: u64 = 5;
const FUTEX_LOCK_PI: u64 = 6;
const FUTEX_UNLOCK_PI: u64 = 7;
const FUTEX_TRYLOCK_PI: u64 = 8;
const FUTEX_WAIT_BITSET: u64 = 9;
const FUTEX_WAKE_BITSET: u64 = 10;
const FUTEX_WAIT_REQUEUE_PI: u64 = 11;
const FUTEX_CMP_REQUEUE_PI: u64 = 12;
const FUTEX_LOCK_PI2: u64 = 13;

/// The longest list that `futex_waitv` takes.
const MAX_WAITERS: u64 = 128;
const EFAULT: i64 = 14;
const EINVAL: i64 = 22;

/// A register as the thread had it when it made the system call.
#[inline(always)]
fn saved(registers: u64, register: u8) -> u64 {
    field(registers, u32::from(register) * 8)
}

/// An argument of the system call, counting from 0.
#[inline(always)]
fn argument<const POSITION: usize>(registers: u64) -> u64 {
    saved(registers, const { syscall::ARGUMENTS[POSITION] })
}

/// The futex word that one element of an array of `struct futex_waitv` names.
#[inline(always)]
fn listed_word(list: u64, index: u64) -> Option<u64> {
    const ELEMENT_BYTES: u64 = 24;
    const ADDRESS_OFFSET: u64 = 8;
    let mut word = 0u64;
    read_user(&mut word, 8, list + index * ELEMENT_BYTES + ADDRESS_OFFSET).then_some(word)
}

/// Reports the system call that is beginning, if it is a wake.
#[inline(always)]
pub(crate) fn report_wake(current: Current, number: u64, registers: u64) {
    let words = match number {
        syscall::FUTEX => {
            let second = match argument::<1>(registers) & FUTEX_COMMAND {
                FUTEX_WAKE | FUTEX_WAKE_BITSET | FUTEX_UNLOCK_PI => 0,
                FUTEX_REQUEUE | FUTEX_CMP_REQUEUE | FUTEX_WAKE_OP | FUTEX_CMP_REQUEUE_PI => {
                    argument::<4>(registers)
                }
                _ => return,
            };
            [argument::<0>(registers), second]
        }
        syscall::FUTEX_WAKE => [argument::<0>(registers), 0],
        syscall::FUTEX_REQUEUE => {
            let list = argument::<0>(registers);
            let (Some(from), Some(to)) = (listed_word(list, 0), listed_word(list, 1)) else {
                return count_loss(current);
            };
            [from, to]
        }
        _ => return,
    };
    emit(current, kind::FUTEX_WAKE, words, false);
}

/// Reports the system call that is ending, if it was a wait.
#[inline(always)]
pub(crate) fn report_wait(current: Current, result: i64, registers: u64) {
    // A wait returns an error, 0 or a place in its list, which spares many other calls the read.
    if result >= MAX_WAITERS as i64 {
        return;
    }
    let is_wait = match saved(registers, syscall::NUMBER) {
        // An interrupted timed wait resumes under another number, with its registers as they were.
        // So do `poll` and the sleeps, but nobody wakes the address that those have there.
        syscall::FUTEX | syscall::RESTART_SYSCALL if result <= 0 => matches!(
            argument::<1>(registers) & FUTEX_COMMAND,
            FUTEX_WAIT
                | FUTEX_WAIT_BITSET
                | FUTEX_LOCK_PI
                | FUTEX_LOCK_PI2
                | FUTEX_TRYLOCK_PI
                | FUTEX_WAIT_REQUEUE_PI
        ),
        syscall::FUTEX_WAIT => true,
        syscall::FUTEX_WAITV if result != -EFAULT && result != -EINVAL => {
            return report_listed_waits(current, registers);
        }
        _ => false,
    };
    if is_wait {
        emit(current, kind::FUTEX_WOKEN, [argument::<0>(registers), 0], false);
    }
}

/// The result names one word at most, though the thread may have been woken through several.
#[inline(always)]
fn report_listed_waits(current: Current, registers: u64) {
    let list = argument::<0>(registers);
    let count = argument::<1>(registers) as u32;
    for index in 0..MAX_WAITERS {
        if index >= count.into() {
            return;
        }
        let Some(word) = listed_word(list, index) else { return count_loss(current) };
        emit(current, kind::FUTEX_WOKEN, [word, 0], false);
    }
}
