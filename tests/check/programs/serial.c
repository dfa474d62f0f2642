/* Two calls on one object need an order or a common lock, unless both only read. */
#include "cell.h"

API void reseed(void) { choice = 0; }

static struct cell bare, half_locked, two_locks, read_locked, read_only, set_up, own[2];
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
MUTEX(first_lock);
MUTEX(second_lock);

static void *writer(void *unused) {
    struct cell local;
    cell_set(&local, cell_get(&read_only) + cell_get(&set_up));
    cell_set(&own[0], 1);
    LOCKED(&first_lock, cell_set(&half_locked, 1));
    LOCKED(&first_lock, cell_set(&two_locks, 1)); /* bug: access */
    FIX(LOCK(&first_lock));
    cell_set(&bare, 1); /* bug: access */
    FIX(UNLOCK(&first_lock));
#ifdef FIXED
    pthread_rwlock_wrlock(&table);
#else
    pthread_rwlock_rdlock(&table);
#endif
    cell_set(&read_locked, 1); /* bug: access */
    pthread_rwlock_unlock(&table);
    LOCKED(&second_lock, reseed());
    return unused;
}

static void *reader(void *unused) {
    struct cell local;
    cell_set(&local, cell_get(&read_only) + cell_get(&set_up));
    cell_set(&own[1], 1);
    FIX(LOCK(&first_lock));
    cell_get(&bare);
    cell_get(&half_locked); /* bug: access */
    LOCKED(&second_lock, cell_get(&two_locks));
    FIX(UNLOCK(&first_lock));
    pthread_rwlock_rdlock(&table);
    cell_get(&read_locked);
    pthread_rwlock_unlock(&table);
    FIX(LOCK(&second_lock));
    reseed(); /* bug: process */
    FIX(UNLOCK(&second_lock));
    return unused;
}

int main(void) {
    cell_set(&set_up, 1);
    reseed();
    RUN_BOTH(writer, reader, NULL);
    cell_set(&read_only, 0);
}
