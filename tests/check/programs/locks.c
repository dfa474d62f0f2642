/* Locks that protect a sequence, and locks that only seem to. */
#include "cell.h"

static struct cell two_locks, read_locked, waited, attempted, one_caller, spun;
static struct cell optional, checked_twice, all_callers;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static int spinlock;
MUTEX(first);
MUTEX(second);

API void spin_take(int *lock) { while (__atomic_exchange_n(lock, 1, __ATOMIC_ACQUIRE)) {} }
API void spin_give(int *lock) { __atomic_store_n(lock, 0, __ATOMIC_RELEASE); }

API void with_two_locks(void) {
    LOCKED(&first, cell_set(&two_locks, cell_get(&two_locks))); /* bug: update */
#ifdef FIXED
    LOCKED(&first, cell_set(&two_locks, 0));
#else
    LOCKED(&second, cell_set(&two_locks, 0));
#endif
}

API void with_read_lock(void) {
#ifdef FIXED
    pthread_rwlock_wrlock(&rwlock);
#else
    pthread_rwlock_rdlock(&rwlock);
#endif
    cell_set(&read_locked, cell_get(&read_locked)); /* bug: update */
    pthread_rwlock_unlock(&rwlock);
}

API void with_wait(void) {
    LOCK(&first);
    long value = cell_get(&waited);
    while (choice)
        pthread_cond_wait(&condition, &first);
    FIX(value = cell_get(&waited));
    cell_set(&waited, value); /* bug: update */
    UNLOCK(&first);
}

API void with_attempt(void) {
    if (pthread_mutex_trylock(&first) == 0) {
        cell_set(&attempted, cell_get(&attempted) + 1); /* bug: update */
        UNLOCK(&first);
    } else {
        FIX(LOCK(&first));
        puts("busy");
        cell_set(&attempted, cell_get(&attempted) * 3); /* bug: update */
        FIX(UNLOCK(&first));
    }
    choice = 0;
}

API void update_one_caller(void) { cell_set(&one_caller, cell_get(&one_caller)); /* bug: update */ }
API void update_all_callers(void) { cell_set(&all_callers, cell_get(&all_callers)); }

API void with_callers(void) {
    LOCKED(&first, update_one_caller(), update_all_callers());
    LOCKED(&first, update_all_callers());
    FIX(LOCK(&first));
    update_one_caller();
    FIX(UNLOCK(&first));
}

API void with_own_lock(void) {
    spin_take(&spinlock);
    long value = cell_get(&spun);
#ifndef FIXED
    spin_give(&spinlock);
    spin_take(&spinlock);
#endif
    cell_set(&spun, value); /* bug: update */
    spin_give(&spinlock);
}

/* It stands for a flag that is set once, before the threads start. */
static volatile int is_threaded = 1;

API void with_optional_lock(void) {
    if (is_threaded)
        LOCK(&first);
    cell_set(&optional, cell_get(&optional));
    if (is_threaded)
        UNLOCK(&first);
}

API void with_double_check(void) {
    if (cell_get(&checked_twice) == 0)
        LOCKED(&first, cell_set(&checked_twice, cell_get(&checked_twice) + 1));
}

static void work(void) {
    with_two_locks();
    with_read_lock();
    with_wait();
    with_attempt();
    with_callers();
    with_own_lock();
    with_optional_lock();
    with_double_check();
}

TWO_THREADS(work)
