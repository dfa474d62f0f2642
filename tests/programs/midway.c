// When the monitor attaches, threads already hold a lock, wait for it, sleep on a condition, or are
// inside a watched call.
#include "cell.h"

static struct cell counter = CELL, inner = CELL;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int waiting, step;

API int get_value(struct cell *cell) { return current(&cell->value); }

API void increment_inner(void);

API void set_value(struct cell *cell, int value) {
    if (!cell)
        increment_inner();
    else
        __atomic_store_n(&cell->value, value, __ATOMIC_SEQ_CST);
    __asm__ volatile("");
}

// The other thread really runs between these two calls. In the fixed twin they are made inside
// another call that the clause names, so they are the library's own business.
API void increment_inner(void) {
    bump(&waiting);
    await_count(&step, 1);
    int value = get_value(&inner);
    bump(&step);
    await_count(&step, 3);
    set_value(&inner, value + 1);
    __asm__ volatile("");
}

static void *inside(void *unused) {
    if (IS_FIXED)
        set_value(NULL, 0);
    else
        increment_inner();
    return unused;
}

static void *blocked(void *unused) {
    bump(&waiting);
    pthread_mutex_lock(&lock);
    set_value(&counter, get_value(&counter) + 1);
    pthread_mutex_unlock(&lock);
    return unused;
}

static void *sleeping(void *unused) {
    pthread_mutex_lock(&lock);
    bump(&waiting);
    while (current(&step) < 3)
        pthread_cond_wait(&changed, &lock);
    set_value(&counter, 0);
    pthread_mutex_unlock(&lock);
    return unused;
}

int main(void) {
    pthread_t threads[4];
    pthread_create(&threads[0], NULL, sleeping, NULL);
    await_count(&waiting, 1);
    pthread_mutex_lock(&lock);
    pthread_create(&threads[1], NULL, blocked, NULL);
    pthread_create(&threads[2], NULL, blocked, NULL);
    pthread_create(&threads[3], NULL, inside, NULL);
    await_count(&waiting, 4);
    pause_for_monitor();

    bump(&step);
    await_count(&step, 2);
    set_value(&inner, 0);
    bump(&step);
    // Wake the sleeper early, so that it has events while it still waits for the lock.
    pthread_cond_broadcast(&changed);
    usleep(20000);
    set_value(&counter, get_value(&counter) + 1);
    pthread_mutex_unlock(&lock);
    for (int index = 0; index < 4; index++)
        pthread_join(threads[index], NULL);
    return 0;
}
