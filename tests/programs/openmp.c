// A target and then a spoiler in critical sections of OpenMP, and calls under one of its locks.
// With `bug`, two threads that keep out of OpenMP then race, and a call lacks its plain mutex.
#include "harness.h"
#include <omp.h>

static int cells[2], step;
omp_lock_t team_lock;
pthread_mutex_t plain_lock = PTHREAD_MUTEX_INITIALIZER;
API int get_value(int *cell) { return current(cell); }
API void set_value(int *cell, int value) { __atomic_store_n(cell, value, __ATOMIC_SEQ_CST); }
API void team_work(void) { asm volatile("# team"); }
API void plain_work(void) { asm volatile("# plain"); }

static void *run_target(void *cell) {
    await_count(&step, 2);
    set_value(cell, get_value(cell) + 1);
    bump(&step);
    return NULL;
}

static void *run_spoiler(void *cell) {
    bump(&step);
    await_count(&step, 3);
    set_value(cell, 0);
    return NULL;
}

int main(int count, char **arguments) {
    omp_init_lock(&team_lock);
#pragma omp parallel num_threads(2)
    {
        int is_first = omp_get_thread_num() == 1;
        await_count(&step, !is_first);
#pragma omp critical
        set_value(cells, is_first ? get_value(cells) + 1 : 0);
        if (is_first)
            bump(&step);
        omp_set_lock(&team_lock);
        team_work();
        omp_unset_lock(&team_lock);
    }
    pthread_mutex_lock(&plain_lock);
    plain_work();
    pthread_mutex_unlock(&plain_lock);
    if (count > 1 && strcmp(arguments[1], "bug") == 0) {
        pthread_t threads[2];
        pthread_create(&threads[0], NULL, run_target, &cells[1]);
        pthread_create(&threads[1], NULL, run_spoiler, &cells[1]);
        pthread_join(threads[0], NULL);
        pthread_join(threads[1], NULL);
        plain_work();
    }
    return 0;
}
