// The spoiler happens to run after the target has finished, so only prediction finds the bug.
#include "cell.h"

static struct cell counter = CELL;

API int get_value(struct cell *cell) { return load(cell); }
API void set_value(struct cell *cell, int value) { store(cell, value); }

static void increment(void) {
    HOLD();
    int copy = get_value(&counter); // first
    set_value(&counter, copy + 1);  // last
    LET_GO();
    let_spoiler_in();
}

static void clear(void) {
    HOLD();
    set_value(&counter, 0); // spoiler
    LET_GO();
}

int main(void) { return perform(increment, clear); }
