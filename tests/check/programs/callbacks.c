/* Functions that only a library calls. The libraries are in libraries.c. */
#include "cell.h"
#include "libraries.h"

static struct cell direct, listed, wrapped, pooled, sorted, single;
MUTEX(lock);

#define GUARDED(...) do { FIX(LOCK(&lock)); __VA_ARGS__; FIX(UNLOCK(&lock)); } while (0)

static void on_tick(void *cell) { GUARDED(cell_set(cell, cell_get(cell) + 1)); } /* bug: update */
static void on_read(void *unused) { (void)unused; GUARDED(cell_set(&listed, cell_get(&listed) + 1)); } /* bug: update */
static void on_idle(void *unused) { (void)unused; GUARDED(cell_set(&wrapped, cell_get(&wrapped) + 1)); } /* bug: update */
static void job(void *cell) { GUARDED(cell_set(cell, cell_get(cell) + 1)); } /* bug: update */
static void on_own(void *cell) { cell_set(cell, cell_get(cell) + 2); }

static int compare(const void *left, const void *right) {
    cell_set(&sorted, cell_get(&sorted) + 1); /* bug: update */
    return *(const int *)left - *(const int *)right;
}

static void set_up(void) { cell_set(&single, cell_get(&single) + 1); }
static void tear_down(void) { cell_set(&direct, cell_get(&direct) - 1); }

API void when_idle(callback *function) { events_add(function, NULL); }

static void *worker(void *unused) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    int numbers[] = {2, 1};
    pthread_once(&once, set_up);
    LOCKED(&lock, cell_set(&single, 0));
    GUARDED(qsort(numbers, 2, sizeof(int), compare));
    events_add(on_own, calloc(1, sizeof(struct cell)));
    events_dispatch();
    return unused;
}

int main(void) {
    static const struct handlers handlers = {.name = "reader", .ready = on_read};
    atexit(tear_down);
    events_add(on_tick, &direct);
    events_add_all(&handlers);
    when_idle(on_idle);
#ifdef ALONE
    worker(NULL);
#else
    RUN_BOTH(worker, worker, NULL);
    cell_set(&pooled, 0);
    pool_submit(job, &pooled);
    pool_wait();
    cell_set(&pooled, 0);
#endif
    (void)job, (void)pooled;
}
