// NASA's Remote Agent: a task sets a property and then marks it achieved. The daemon disturbs the
// property in between, and the mark is then a lie.
#include "cell.h"

enum { ENGINE, CAMERA, PROPERTIES };

static struct table {
    struct cell value[PROPERTIES], achieved[PROPERTIES];
} table = {{CELL, CELL}, {CELL, CELL}};

API void set_property(struct table *table, int property, int value) {
    store(&table->value[property], value);
}

API void set_achieved(struct table *table, int property, int is_achieved) {
    store(&table->achieved[property], is_achieved);
}

static void task(void) {
    HOLD();
    set_property(&table, ENGINE, 1); // first
    let_spoiler_in();
    set_achieved(&table, ENGINE, 1); // last
    expect(load(&table.value[ENGINE]) == 1);
    LET_GO();
}

static void watchdog(void) {
    // Another property needs no lock.
    set_property(&table, CAMERA, 0);
    HOLD();
    set_property(&table, ENGINE, 0); // spoiler
    LET_GO();
}

int main(void) { return perform(task, watchdog); }
