/* Calls that agree on their values are a sequence. Those that are known to differ are not. */
#include <stdbool.h>

#include "cell.h"

API bool map_has(const char *key) { return key[0] == choice; }
API void map_take(const char *key) { choice = key[0]; }
API int list_find(void) { return choice; }
API void list_erase(int index) { choice = index; }
API void cell_destroy(struct cell *cell) { cell->value = 0; }

static struct cell read_only, written, reused, spilled, *heap_one, *heap_other, *heap_shared;
static struct cell *on_stack_one, *on_stack_other;
static __thread struct cell per_thread;
MUTEX(outer);

API void copy(struct cell *from, struct cell *to) { cell_set(to, cell_get(from)); }
API void increment_own(struct cell *cell) { cell_set(cell, cell_get(cell) + 1); }

API void different_objects(void) {
    copy(&read_only, &written);
    copy(heap_one, heap_other);
    copy(on_stack_one, on_stack_other);
    cell_get(&reused);
    cell_destroy(&reused);
    cell_set(&reused, 0);
}

API void private_objects(void) {
    struct cell local = { 0 }, *allocated = calloc(1, sizeof *allocated);
    increment_own(&local);
    increment_own(allocated);
    increment_own(&per_thread);
    free(allocated);
}

API void different_values(void) {
    if (map_has("apple"))
        map_take("pear");
    if (!map_has("plum"))
        map_take("plum");
    list_find();
    list_erase(0);
}

API void same_values(void) {
    static const char fig[] = "fig", another_fig[] = "fig";
    struct cell *volatile spill = &spilled;
    cell_get(&spilled);
    cell_set(spill, 1); /* bug: update */
    cell_get(heap_shared);
    cell_set(heap_shared, 1); /* bug: update */
    if (map_has(fig))
        map_take(another_fig); /* bug: take */
    int index = list_find();
    puts("a call between");
    list_erase(index); /* bug: found */
    choice = 0;
}

static void *careless(void *unused) {
    different_objects();
    private_objects();
    return unused;
}

static void *worker(void *unused) {
    FIX(LOCK(&outer));
    same_values();
    FIX(UNLOCK(&outer));
    return unused;
}

static void *picker(void *unused) {
    different_values();
    return unused;
}

int main(void) {
    struct cell one = { 0 }, other = { 0 };
    on_stack_one = &one;
    on_stack_other = &other;
    heap_one = calloc(1, sizeof *heap_one);
    heap_other = calloc(1, sizeof *heap_other);
    heap_shared = calloc(1, sizeof *heap_shared);
    RUN_BOTH(careless, careless, NULL);
    RUN_BOTH(worker, worker, NULL);
    RUN_BOTH(picker, picker, NULL);
    on_stack_one = NULL;
    on_stack_other = NULL;
}
