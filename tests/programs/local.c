// Local: two threads increment a cell through a local copy, which goes stale.
#include "cell.h"

static struct cell counter = CELL;

API int get_value(struct cell *cell) { return load(cell); }
API void set_value(struct cell *cell, int value) { store(cell, value); }

static void increment(void) {
    HOLD();
    int copy = get_value(&counter); // first
    let_spoiler_in();
    expect(load(&counter) == copy);
    set_value(&counter, copy + 1); // last
    LET_GO();
}

static void increment_too(void) {
    HOLD();
    set_value(&counter, get_value(&counter) + 1); // spoiler
    LET_GO();
}

int main(void) { return perform(increment, increment_too); }
