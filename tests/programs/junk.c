// An `int` fills half a register, and the other half may hold anything.
#include "cell.h"

static struct cell slots[4] = {CELL, CELL, CELL, CELL};

API int slot_get(int slot) { return load(&slots[-slot]); }
API void slot_set(int slot, int value) { store(&slots[-slot], value); }

// The same functions, as a caller that leaves junk would pass their arguments.
extern int wide_get(unsigned long slot) __asm__("slot_get");
extern void wide_set(unsigned long slot, int value) __asm__("slot_set");

static void increment(void) {
    HOLD();
    int copy = wide_get(0x11111111fffffffd); // first
    let_spoiler_in();
    expect(load(&slots[3]) == copy);
    wide_set(0x22222222fffffffd, copy + 1); // last
    LET_GO();
}

static void clear(void) {
    HOLD();
    wide_set(0x33333333fffffffd, -1); // spoiler
    LET_GO();
}

int main(void) { return perform(increment, clear); }
