/* Pairs of calls that are locked always, mostly, once and never. */
#include "cell.h"

API long cell_open(struct cell *cell) { return cell->value = 1; }
API void cell_close(struct cell *cell) { cell->value = 0; }
API void cell_touch(struct cell *cell) { cell->value = 2; }

static struct cell counter, door, other;
MUTEX(outer);

API void add(void) { LOCKED(&outer, cell_set(&counter, cell_get(&counter) + 1)); }
API void locked_by_caller(void) { cell_set(&counter, cell_get(&counter) - 1); }
API void forgetful(void) {
    FIX(LOCK(&outer));
    cell_set(&counter, cell_get(&counter) * 2); /* forgotten */
    FIX(UNLOCK(&outer));
}

API void visit(void) { LOCKED(&outer, cell_open(&door), cell_close(&door)); }
API void revisit(void) { LOCKED(&outer, cell_open(&door), puts("in"), cell_close(&door)); }
API void return_visit(void) { LOCKED(&outer, cell_open(&door), puts("back"), cell_close(&door)); }

API void locked_once(void) { LOCKED(&outer, cell_touch(&other), cell_get(&other)); }
API void on_two_objects(void) { LOCKED(&outer, cell_touch(&other), cell_get(&door)); }
API void never_locked(void) { cell_touch(&other); cell_get(&other); }

static void work(void) {
    add();
    LOCKED(&outer, locked_by_caller());
    forgetful();
    visit();
    revisit();
    return_visit();
    locked_once();
    on_two_objects();
    never_locked();
}

TWO_THREADS(work)
