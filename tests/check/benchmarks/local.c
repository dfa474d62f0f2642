/* A counter is copied to a local, and the stale copy is written back. Uses C11 threads. */
#include <threads.h>

#include "bench.h"

struct cell { mtx_t lock; int value; };
static struct cell counter;
static mtx_t update;

API int cell_get(struct cell *cell) { mtx_lock(&cell->lock); int value = cell->value; mtx_unlock(&cell->lock); return value; }
API void cell_set(struct cell *cell, int value) { mtx_lock(&cell->lock); cell->value = value; mtx_unlock(&cell->lock); }

static int increment(void *cell) {
    mtx_lock(&update);
    int local = cell_get(cell);
#ifndef FIXED
    mtx_unlock(&update);
    mtx_lock(&update);
#endif
    cell_set(cell, local + 1); /* bug: increment */
    return mtx_unlock(&update);
}

int main(int count, char **arguments) {
    thrd_t threads[count + 1];
    mtx_init(&counter.lock, mtx_plain);
    mtx_init(&update, mtx_plain);
    cell_set(&counter, cell_get(&counter) + !arguments);
    for (int i = 0; i <= count; i++)
        thrd_create(&threads[i], increment, &counter);
    for (int i = 0; i <= count; i++)
        thrd_join(threads[i], NULL);
    cell_set(&counter, cell_get(&counter) * 2);
}
