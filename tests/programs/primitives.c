// A target, and then a spoiler, with one kind of synchronisation between them. The fixed twin uses
// it rightly. The other uses two different objects, or uses one in a way that orders nothing.
#include "harness.h"
#include <errno.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <threads.h>
#include <time.h>

// musl has no header for these.
enum { FUTEX_WAIT_PRIVATE = 128, FUTEX_WAKE_PRIVATE = 129 };

static int cell;
API int get_value(int *cell) { return current(cell); }
API void set_value(int *cell, int value) { __atomic_store_n(cell, value, __ATOMIC_SEQ_CST); }

static void target(void) { set_value(&cell, get_value(&cell) + 1); }
static void spoiler(void) { set_value(&cell, 0); }

// The target uses object 0, and the spoiler this one.
enum { THEIRS = !IS_FIXED };

static pthread_mutex_t mutexes[2];
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_spinlock_t spinlocks[2];
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t barrier;
static pthread_once_t onces[2] = {PTHREAD_ONCE_INIT, PTHREAD_ONCE_INIT};
static sem_t semaphores[2], unrelated;
static mtx_t c11_mutexes[2];
static cnd_t c11_condition;
static once_flag c11_onces[2] = {ONCE_FLAG_INIT, ONCE_FLAG_INIT};
static int step, words[2];

static struct timespec *in_seconds(int seconds) {
    static __thread struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    time.tv_sec += seconds;
    return &time;
}

static int count_threads(void) {
    struct stat tasks;
    return stat("/proc/self/task", &tasks) == 0 ? (int)tasks.st_nlink - 2 : 0;
}

static void hand_over(void) { bump(&step); }
static void await_turn(void) { await_count(&step, 1); }
static void nothing(void) {}

// Both sides take a lock, and the spoiler goes second.
#define LOCKED(name, first_lock, first_unlock, second_lock, second_unlock)                         \
    static void name##_first(void) {                                                               \
        expect((first_lock) == 0);                                                                 \
        target();                                                                                  \
        first_unlock;                                                                              \
        hand_over();                                                                               \
    }                                                                                              \
    static void name##_second(void) {                                                              \
        await_turn();                                                                              \
        expect((second_lock) == 0);                                                                \
        spoiler();                                                                                 \
        second_unlock;                                                                             \
    }
#define PAIRED(name, objects, lock, unlock, ...)                                                   \
    LOCKED(name, lock(&objects[0] __VA_OPT__(, ) __VA_ARGS__), unlock(&objects[0]),                \
           lock(&objects[THEIRS] __VA_OPT__(, ) __VA_ARGS__), unlock(&objects[THEIRS]))
#define READ_THEN(name, read, write, ...)                                                          \
    LOCKED(name, read(&rwlock __VA_OPT__(, ) __VA_ARGS__), pthread_rwlock_unlock(&rwlock),         \
           (IS_FIXED ? write : read)(&rwlock __VA_OPT__(, ) __VA_ARGS__), pthread_rwlock_unlock(&rwlock))

PAIRED(mutex, mutexes, pthread_mutex_lock, pthread_mutex_unlock)
PAIRED(trylock, mutexes, pthread_mutex_trylock, pthread_mutex_unlock)
PAIRED(timedlock, mutexes, pthread_mutex_timedlock, pthread_mutex_unlock, in_seconds(600))
PAIRED(spinlock, spinlocks, pthread_spin_lock, pthread_spin_unlock)
PAIRED(spin_trylock, spinlocks, pthread_spin_trylock, pthread_spin_unlock)
PAIRED(c11_mutex, c11_mutexes, mtx_lock, mtx_unlock)
PAIRED(c11_trylock, c11_mutexes, mtx_trylock, mtx_unlock)
PAIRED(c11_timedlock, c11_mutexes, mtx_timedlock, mtx_unlock, in_seconds(600))
#define STREAM(which) (which ? stderr : stdout)
LOCKED(stream, (flockfile(stdout), 0), funlockfile(stdout), ftrylockfile(STREAM(THEIRS)), funlockfile(STREAM(THEIRS)))
READ_THEN(rwlock, pthread_rwlock_rdlock, pthread_rwlock_wrlock)
READ_THEN(try_rwlock, pthread_rwlock_tryrdlock, pthread_rwlock_trywrlock)
READ_THEN(timed_rwlock, pthread_rwlock_timedrdlock, pthread_rwlock_timedwrlock, in_seconds(600))

// The inner unlock comes in the middle of the target. The buggy one has no outer lock.
static void recursive_first(void) {
    if (IS_FIXED)
        pthread_mutex_lock(&mutexes[0]);
    pthread_mutex_lock(&mutexes[0]);
    int value = get_value(&cell);
    pthread_mutex_unlock(&mutexes[0]);
    set_value(&cell, value + 1);
    if (IS_FIXED)
        pthread_mutex_unlock(&mutexes[0]);
    hand_over();
}
static void recursive_second(void) {
    await_turn();
    pthread_mutex_lock(&mutexes[0]);
    spoiler();
    pthread_mutex_unlock(&mutexes[0]);
}

// The first thread has released the mutex and taken it again, so the attempt fails. The buggy one
// carries on regardless, and must not be credited with that release.
static void failed_trylock_first(void) {
    pthread_mutex_lock(&mutexes[0]);
    target();
    pthread_mutex_unlock(&mutexes[0]);
    pthread_mutex_lock(&mutexes[0]);
    hand_over();
    await_count(&step, 2);
    pthread_mutex_unlock(&mutexes[0]);
}
static void failed_trylock_second(void) {
    await_turn();
    expect(pthread_mutex_trylock(&mutexes[0]) == EBUSY);
    expect(pthread_mutex_timedlock(&mutexes[0], in_seconds(0)) == ETIMEDOUT);
    if (!IS_FIXED)
        spoiler();
    hand_over();
    pthread_mutex_lock(&mutexes[0]);
    if (IS_FIXED)
        spoiler();
    pthread_mutex_unlock(&mutexes[0]);
}

// The target's thread sleeps with the mutex released, and the spoiler runs meanwhile. The buggy
// one has begun its target by then.
#define CONDITION(name, mutex, condition, lock, unlock, wait, signal)                              \
    static void name##_first(void) {                                                               \
        lock(mutex);                                                                               \
        target();                                                                                  \
        if (!IS_FIXED)                                                                             \
            get_value(&cell);                                                                      \
        hand_over();                                                                               \
        while (current(&step) < 2)                                                                 \
            wait(condition, mutex);                                                                \
        if (IS_FIXED)                                                                              \
            get_value(&cell);                                                                      \
        set_value(&cell, 1);                                                                       \
        unlock(mutex);                                                                             \
    }                                                                                              \
    static void name##_second(void) {                                                              \
        await_turn();                                                                              \
        lock(mutex);                                                                               \
        signal(condition);                                                                         \
        spoiler();                                                                                 \
        hand_over();                                                                               \
        unlock(mutex);                                                                             \
    }
#define TIMED_WAIT(condition, mutex) pthread_cond_timedwait(condition, mutex, in_seconds(600))
CONDITION(condition, &mutexes[0], &condition, pthread_mutex_lock, pthread_mutex_unlock, pthread_cond_wait, pthread_cond_signal)
CONDITION(timed_condition, &mutexes[0], &condition, pthread_mutex_lock, pthread_mutex_unlock, TIMED_WAIT, pthread_cond_broadcast)
CONDITION(c11_condition, &c11_mutexes[0], &c11_condition, mtx_lock, mtx_unlock, cnd_wait, cnd_signal)

// The second semaphore starts at one, so the buggy one gets through without a post.
#define SEMAPHORE(name, wait)                                                                      \
    LOCKED(name, 0, sem_post(&semaphores[0]), wait, nothing())
SEMAPHORE(semaphore, sem_wait(&semaphores[THEIRS]))
SEMAPHORE(try_semaphore, sem_trywait(&semaphores[THEIRS]))
SEMAPHORE(timed_semaphore, sem_timedwait(&semaphores[THEIRS], in_seconds(600)))

static void barrier_first(void) {
    if (IS_FIXED)
        target();
    pthread_barrier_wait(&barrier);
    if (!IS_FIXED)
        target();
    hand_over();
}
static void barrier_second(void) {
    pthread_barrier_wait(&barrier);
    await_turn();
    spoiler();
}

// The first thread has no event after its initialiser until the spoiler has run.
#define ONCE(name, controls, once)                                                                 \
    static void name##_first(void) {                                                               \
        once(&controls[0], target);                                                                \
        hand_over();                                                                               \
        await_count(&step, 2);                                                                     \
    }                                                                                              \
    static void name##_second(void) {                                                              \
        await_turn();                                                                              \
        once(&controls[THEIRS], nothing);                                                          \
        spoiler();                                                                                 \
        hand_over();                                                                               \
    }
ONCE(once, onces, pthread_once)
ONCE(c11_once, c11_onces, call_once)

static void futex_first(void) {
    target();
    syscall(SYS_futex, &words[0], FUTEX_WAKE_PRIVATE, 1);
    hand_over();
}
static void futex_second(void) {
    await_turn();
    syscall(SYS_futex, &words[THEIRS], FUTEX_WAIT_PRIVATE, 1, NULL);
    spoiler();
}

// The buggy one spoils before it joins.
static void *posix_child(void *unused) {
    target();
    hand_over();
    return unused;
}
static int c11_child(void *unused) { return posix_child(unused) != NULL; }
#define JOIN(name, type, create, join)                                                             \
    static void name##_first(void) {                                                               \
        type child;                                                                                \
        spoiler();                                                                                 \
        create;                                                                                    \
        await_turn();                                                                              \
        if (!IS_FIXED)                                                                             \
            spoiler();                                                                             \
        /* Long enough for it to end, so that the join has no futex to wait on. */                 \
        usleep(20000);                                                                             \
        join(child, NULL);                                                                         \
        spoiler();                                                                                 \
    }                                                                                              \
    static void name##_second(void) {}
JOIN(join, pthread_t, pthread_create(&child, NULL, posix_child, NULL), pthread_join)
JOIN(c11_join, thrd_t, thrd_create(&child, c11_child, NULL), thrd_join)

// A handler makes an event while its thread is still waiting for a spinlock.
static pthread_t spinner;
static void on_signal(int number) {
    sem_post(&unrelated);
    expect(number == SIGUSR1);
    hand_over();
}
static void handler_first(void) {
    pthread_spin_lock(&spinlocks[0]);
    hand_over();
    await_count(&step, 2);
    usleep(20000);
    pthread_kill(spinner, SIGUSR1);
    await_count(&step, 3);
    target();
    pthread_spin_unlock(&spinlocks[0]);
    hand_over();
}
static void handler_second(void) {
    spinner = pthread_self();
    signal(SIGUSR1, on_signal);
    await_turn();
    hand_over();
    if (IS_FIXED)
        pthread_spin_lock(&spinlocks[0]);
    await_count(&step, 4);
    spoiler();
}

// The lock is destroyed, and another made at its address. The buggy spoiler leaves it alone.
LOCKED(reused_lock, pthread_mutex_lock(&mutexes[0]), pthread_mutex_unlock(&mutexes[0]),
       pthread_mutex_destroy(&mutexes[0]) | pthread_mutex_init(&mutexes[0], NULL) |
           (IS_FIXED ? pthread_mutex_lock(&mutexes[0]) : 0),
       nothing())

// The owner ends without unlocking. It is joined before the spoiler, but by the other thread.
static pthread_mutex_t robust_mutexes[2];
static void *die_holding(void *unused) {
    pthread_mutex_lock(&robust_mutexes[0]);
    target();
    return unused;
}
static void robust_first(void) {
    pthread_t owner;
    pthread_create(&owner, NULL, die_holding, NULL);
    pthread_join(owner, NULL);
    // Older kernels report a thread's end only after it has been joined.
    while (count_threads() > 2)
        usleep(1000);
    hand_over();
}
static void robust_second(void) {
    await_turn();
    expect(pthread_mutex_lock(&robust_mutexes[THEIRS]) == (IS_FIXED ? EOWNERDEAD : 0));
    spoiler();
}

#define KIND(name) {#name, name##_first, name##_second}
static const struct kind {
    const char *name;
    void (*first)(void), (*second)(void);
} kinds[] = {
    KIND(mutex), KIND(trylock), KIND(timedlock), KIND(recursive), KIND(failed_trylock),
    KIND(spinlock), KIND(spin_trylock), KIND(rwlock), KIND(try_rwlock), KIND(timed_rwlock),
    KIND(condition), KIND(timed_condition), KIND(semaphore), KIND(try_semaphore),
    KIND(timed_semaphore), KIND(barrier), KIND(once), KIND(futex), KIND(join), KIND(handler),
    KIND(reused_lock), KIND(c11_mutex), KIND(c11_trylock), KIND(c11_timedlock),
    KIND(c11_condition), KIND(c11_once), KIND(c11_join), KIND(stream), KIND(robust),
};

static void *run_second(void *kind) {
    ((const struct kind *)kind)->second();
    return NULL;
}

static void initialise(void) {
    pthread_mutexattr_t recursive, robust;
    pthread_mutexattr_init(&robust);
    pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
    pthread_mutexattr_init(&recursive);
    pthread_mutexattr_settype(&recursive, PTHREAD_MUTEX_RECURSIVE);
    for (int index = 0; index < 2; index++) {
        pthread_mutex_init(&mutexes[index], &recursive);
        pthread_mutex_init(&robust_mutexes[index], &robust);
        pthread_spin_init(&spinlocks[index], PTHREAD_PROCESS_PRIVATE);
        sem_init(&semaphores[index], 0, index);
        mtx_init(&c11_mutexes[index], mtx_timed);
    }
    sem_init(&unrelated, 0, 0);
    cnd_init(&c11_condition);
    pthread_barrier_init(&barrier, NULL, 2);
}

// Without an argument, lists the kinds.
int main(int count, char **arguments) {
    initialise();
    for (const struct kind *kind = kinds; kind < kinds + sizeof kinds / sizeof *kinds; kind++) {
        if (count == 1) {
            puts(kind->name);
        } else if (strcmp(arguments[1], kind->name) == 0) {
            pthread_t second;
            pthread_create(&second, NULL, run_second, (void *)kind);
            kind->first();
            pthread_join(second, NULL);
            return play.wrong;
        }
    }
    return count > 1;
}
