// A thread sleeps on a futex, and spoils once it is woken. The fixed twin has run its target before
// the wake, and the other only after.
#include "harness.h"
#include <errno.h>
#include <linux/futex.h>
#include <signal.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <time.h>

// Older headers lack these.
enum { CALL_WAITV = 449, CALL_WAKE = 454, CALL_WAIT = 455, CALL_REQUEUE = 456, PRIVATE_U32 = 130 };
struct waiter {
    uint64_t value, address;
    uint32_t flags, reserved;
};
#define WAITER(index) {0, (uintptr_t)&words[index], PRIVATE_U32, 0}

static int cell, step, words[3];
static pthread_t sleeper;
API int get_value(int *cell) { return current(cell); }
API void set_value(int *cell, int value) { __atomic_store_n(cell, value, __ATOMIC_SEQ_CST); }

// Until the main thread is blocked in this system call.
static void await_call(int number) {
    for (int seen = -1; seen != number; usleep(500)) {
        FILE *file = fopen("/proc/self/syscall", "r");
        if (fscanf(file, "%d", &seen) != 1)
            seen = -1;
        fclose(file);
    }
}

static void timed_wait(void) { syscall(SYS_futex, &words[0], FUTEX_WAIT_PRIVATE, 0, &(struct timespec){600, 0}); }
static void new_wait(void) { syscall(CALL_WAIT, &words[0], 0L, 0xffffffffL, PRIVATE_U32, NULL, 0); }
static void wait_for_any(void) { syscall(CALL_WAITV, (struct waiter[]){WAITER(0), WAITER(2), WAITER(1)}, 3, 0, NULL, 0); }

// Under a tracer even an ignored signal interrupts the wait, which then resumes as another call.
static void interrupt(void) {
    pthread_kill(sleeper, SIGCHLD);
    await_call(SYS_restart_syscall);
}
static void requeue(void) {
    while (syscall(SYS_futex, &words[0], FUTEX_CMP_REQUEUE_PRIVATE, 0, 1L, &words[1], 0) != 1) {}
}
static void new_requeue(void) {
    while (syscall(CALL_REQUEUE, (struct waiter[]){WAITER(0), WAITER(1)}, 0, 0, 1) != 1) {}
}

static long wake(int *word) { return syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, 1); }
static long new_wake(int *word) { return syscall(CALL_WAKE, word, 0xffffffffL, 1, PRIVATE_U32); }
static long wake_by_requeue(int *word) {
    return syscall(CALL_REQUEUE, (struct waiter[]){WAITER(word - words), WAITER(2)}, 0, 1, 0);
}

static const struct kind {
    const char *name;
    int needs_linux_6_7, sleeps_in;
    void (*sleep)(void), (*meanwhile)(void);
    long (*wake)(int *);
    int woken_through;
} kinds[] = {
    {"restarted", 0, SYS_futex, timed_wait, interrupt, wake, 0},
    {"requeued", 0, SYS_futex, timed_wait, requeue, wake, 1},
    {"futex_waitv", 0, CALL_WAITV, wait_for_any, NULL, wake, 1},
    {"futex_wait", 1, CALL_WAIT, new_wait, NULL, wake, 0},
    {"futex_wake", 1, SYS_futex, timed_wait, NULL, new_wake, 0},
    {"futex_requeue", 1, SYS_futex, timed_wait, new_requeue, wake, 1},
    {"futex_requeue_wakes", 1, SYS_futex, timed_wait, NULL, wake_by_requeue, 0},
};

static void *waker(void *argument) {
    const struct kind *kind = argument;
    await_count(&step, 1);
    await_call(kind->sleeps_in);
    if (kind->meanwhile)
        kind->meanwhile();
    if (IS_FIXED)
        set_value(&cell, get_value(&cell) + 1);
    while (kind->wake(&words[kind->woken_through]) != 1) {}
    if (!IS_FIXED)
        set_value(&cell, get_value(&cell) + 1);
    bump(&step);
    return NULL;
}

// Without an argument, lists the kinds that this kernel has.
int main(int count, char **arguments) {
    int has_new_calls = new_wake(&words[0]) >= 0 || errno != ENOSYS;
    for (const struct kind *kind = kinds; kind < kinds + sizeof kinds / sizeof *kinds; kind++) {
        if (count == 1 && (has_new_calls || !kind->needs_linux_6_7)) {
            puts(kind->name);
        } else if (count > 1 && strcmp(arguments[1], kind->name) == 0) {
            pthread_t thread;
            sleeper = pthread_self();
            pthread_create(&thread, NULL, waker, (void *)kind);
            bump(&step);
            kind->sleep();
            await_count(&step, 2);
            set_value(&cell, 0);
            return pthread_join(thread, NULL);
        }
    }
    return count > 1;
}
