// Accessors with no instruction that the kernel emulates, called back to back. Their probes go on
// the calls, where one call's exit and the next one's entry share an instruction.
#include "harness.h"

static int counter;

API int get_value(int *cell) { return *(volatile int *)cell; }
API void set_value(int *cell, int value) { *(volatile int *)cell = value; }

static void increment(void) {
    HOLD();
    int copy = get_value(&counter); // first
    set_value(&counter, copy + 1);  // last
    sched_yield();
    LET_GO();
    let_spoiler_in();
}

static void clear(void) {
    HOLD();
    set_value(&counter, 0); // spoiler
    sched_yield();
    LET_GO();
}

int main(void) { return perform(increment, clear); }
