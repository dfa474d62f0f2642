// Compiles a regular expression to machine code, and then has a race that never strikes.
#define PCRE2_CODE_UNIT_WIDTH 8
#include "harness.h"
#include <pcre2.h>

static int cell;
API int get_value(int *cell) { return current(cell); }
API void set_value(int *cell, int value) { __atomic_store_n(cell, value, __ATOMIC_SEQ_CST); }

static void target(void) {
    HOLD();
    set_value(&cell, get_value(&cell) + 1);
    LET_GO();
    let_spoiler_in();
}

static void spoiler(void) {
    HOLD();
    set_value(&cell, 0);
    LET_GO();
}

// The thread starts after the monitor has attached, so its first event inherits no order.
static void *spoil_in_turn(void *unused) {
    await_count(&play.invited, 1);
    bump(&play.arrived);
    spoiler();
    bump(&play.finished);
    return unused;
}

int main(void) {
    int error;
    size_t offset;
    pthread_t other;
    pcre2_code *code = pcre2_compile((PCRE2_SPTR) "a+b", PCRE2_ZERO_TERMINATED, 0, &error, &offset, NULL);
    if (pcre2_jit_compile(code, PCRE2_JIT_COMPLETE) != 0)
        return 1;
    pause_for_monitor();
    pthread_create(&other, NULL, spoil_in_turn, NULL);
    target();
    return pthread_join(other, NULL);
}
