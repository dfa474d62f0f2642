/* Pairs of calls that are locked always, mostly, by chance and never. */
#include "cell.h"

API long cell_peek(struct cell *cell) { return cell->value; }
API long cell_bump(struct cell *cell) { return ++cell->value; }
API void cell_fill(struct cell *cell, long value) { cell->value = value; }

static struct cell counter, other;
MUTEX(outer);

API void add(void) { LOCKED(&outer, cell_set(&counter, cell_get(&counter) + 1)); }
API void locked_by_caller(void) { cell_set(&counter, cell_get(&counter) - 1); }
API void forgetful(void) {
    FIX(LOCK(&outer));
    cell_set(&counter, cell_get(&counter) * 2); /* forgotten */
    FIX(UNLOCK(&outer));
}

API void locked_once(void) { LOCKED(&outer, cell_fill(&other, cell_bump(&other))); }
API void never_locked(void) { cell_fill(&other, cell_peek(&other)); }

static void work(void) {
    add();
    LOCKED(&outer, locked_by_caller());
    forgetful();
    locked_once();
    never_locked();
}

TWO_THREADS(work)
