/* A new object needs no lock until it is put where another thread can find it. */
#include "cell.h"

static struct cell *volatile published;
MUTEX(outer);

API void fill(struct cell *cell) { cell_set(cell, 1); choice = 0; }
API void publish(struct cell *cell) { LOCKED(&outer, published = cell); }
API struct cell *make(void) {
    struct cell *cell = calloc(1, sizeof *cell);
    cell_set(cell, 2);
    return cell;
}

API void before_and_after(void) {
    struct cell *cell = make();
    for (int round = 0; round < choice; round++)
        cell_set(cell, round);
    fill(cell);
    publish(cell);
    FIX(LOCK(&outer));
    cell_set(cell, 3); /* bug: access */
    FIX(UNLOCK(&outer));
}

API void in_an_earlier_turn(void) {
    struct cell *cell = make();
    do {
        FIX(LOCK(&outer));
        cell_set(cell, 4); /* bug: access */
        FIX(UNLOCK(&outer));
        publish(cell);
    } while (choice);
}

API void under_another_name(void) {
    struct cell *cell = make(), *other = make();
    publish(choice ? cell : other);
    FIX(LOCK(&outer));
    cell_set(cell, 5); /* bug: access */
    FIX(UNLOCK(&outer));
}

static void work(void) {
    before_and_after();
    in_an_earlier_turn();
    under_another_name();
    LOCKED(&outer, cell_get(published));
}

TWO_THREADS(work)
