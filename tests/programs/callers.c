// One lost update behind wrappers, reached in the way that the argument names.
#define _GNU_SOURCE
#include <alloca.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#ifdef __clang__
#define CALLED __attribute__((noinline))
#else
#define CALLED __attribute__((noipa))
#endif
// After a call, it keeps that from being a tail call.
#define STAY() __asm__ volatile("")

#ifdef FIXED
#define BEGIN() pthread_mutex_lock(&lock)
#define END() pthread_mutex_unlock(&lock)
#else
#define BEGIN()
#define END()
#endif

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_int is_done;
int balance;

CALLED int store_get(int *cell) { return *(volatile int *)cell; }
CALLED void store_set(int *cell, int value) { *(volatile int *)cell = value; }

#ifdef FRAME_BYTES
#define KEEP(bytes) __asm__ volatile("" : : "r"(bytes) : "memory")
CALLED int db_get(void) {
    char bytes[FRAME_BYTES];
    int value = store_get(&balance);
    KEEP(bytes);
    return value;
}
CALLED void db_set(int value) {
    char bytes[FRAME_BYTES];
    store_set(&balance, value);
    KEEP(bytes);
}
#else
CALLED int db_get(void) { return store_get(&balance); }
CALLED void db_set(int value) { store_set(&balance, value); }
#endif

CALLED void deposit(void) { db_set(db_get() + 1); }

CALLED void refund(void) {
    BEGIN();
    db_set(db_get() - 1);  // The bug.
    END();
}

static inline __attribute__((always_inline)) void inlined(void) {
    refund();
    STAY();
}

CALLED void holder(void) { inlined(); }

// Its frame is found through the frame pointer, and with GCC through a pointer in the frame.
CALLED void aligned(int size) {
    _Alignas(64) char fixed[64];
    __asm__ volatile("" : : "r"(alloca(size)), "r"(fixed) : "memory");
    refund();
    STAY();
}

CALLED void left(void) { refund(); }
CALLED void right(void) {
    balance++;
    refund();
}

// The stack cannot show which of the two it went by.
CALLED void either(int which) {
    if (which) {
        left();
    } else {
        right();
    }
}

CALLED int compare(const void *one, const void *other) {
    refund();
    return one < other;
}

CALLED void on_signal(int number) {
    (void)number;
    refund();
    STAY();
}

CALLED void fiber(void) {
    refund();
    STAY();
}

// Its stack ends at a page that cannot be read.
static void run_fiber(void) {
    enum { BYTES = 16 * 4096 };
    static ucontext_t own, other;
    char *stack = mmap(0, BYTES + 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(stack + BYTES, 4096, PROT_NONE);
    getcontext(&other);
    other.uc_stack = (stack_t){.ss_sp = stack, .ss_size = BYTES};
    other.uc_link = &own;
    makecontext(&other, fiber, 0);
    swapcontext(&own, &other);
}

// The bug strikes once, with the very stack pointer that the correct calls had.
CALLED void hot(void) {
    for (int round = 0; round < 1500; round++) {
        // `run` holds a child until the monitor has caught up.
        if (round == 200 && (fork() == 0 || wait(0) < 0)) {
            _exit(0);
        }
        pthread_mutex_lock(&lock);
        deposit();
        pthread_mutex_unlock(&lock);
    }
    refund();
    STAY();
}

static void *depositor(void *unused) {
    while (!atomic_load_explicit(&is_done, memory_order_relaxed)) {
        sched_yield();
    }
    pthread_mutex_lock(&lock);
    db_set(0);
    pthread_mutex_unlock(&lock);
    return unused;
}

int main(int count, char **arguments) {
    const char *scene = arguments[count - 1];
    pthread_t thread;
    pthread_create(&thread, 0, depositor, 0);
    if (!strcmp(scene, "inlined")) {
        holder();
    } else if (!strcmp(scene, "aligned")) {
        aligned(count * 100);
    } else if (!strcmp(scene, "either")) {
        either(count);
    } else if (!strcmp(scene, "library")) {
        int pair[2] = {0};
        qsort(pair, 2, sizeof(int), compare);
    } else if (!strcmp(scene, "signal")) {
        signal(SIGUSR1, on_signal);
        raise(SIGUSR1);
    } else if (!strcmp(scene, "fiber")) {
        run_fiber();
    } else if (!strcmp(scene, "hot")) {
        hot();
    } else {
        refund();
    }
    atomic_store_explicit(&is_done, 1, memory_order_relaxed);
    return pthread_join(thread, 0);
}
