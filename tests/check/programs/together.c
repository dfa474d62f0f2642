/* With `together`, one function makes both ends of a target, in the order of its lines. */
#include "cell.h"

static struct cell in_order, in_helper, in_caller, backwards;
MUTEX(outer);

API void store(void) { cell_set(&in_helper, 1); choice = 0; }
API long fetch(void) { return cell_get(&in_caller) + 1; }

static void work(void) {
    FIX(LOCK(&outer));
    long value = cell_get(&in_order);
    cell_set(&in_order, value + 1); /* bug: update */
    FIX(UNLOCK(&outer));
    cell_get(&in_helper);
    store();
    cell_set(&in_caller, fetch());
    while (choice) {
        cell_set(&backwards, 0);
        cell_get(&backwards);
    }
}

TWO_THREADS(work)
