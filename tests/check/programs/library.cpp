// A library with no main. Its sequences span one function, one class, and two classes.
#include "cell.h"

static cell in_function, in_class, across_classes, under_callers_lock;
MUTEX(outer);

struct Reader {
    API static long read() { return cell_get(&across_classes); }
};

struct Counter {
    API static long read() { return cell_get(&in_class); }
    API static void write(long value) { cell_set(&in_class, value); }

    API static void withinFunction() { cell_set(&in_function, cell_get(&in_function)); }
    API static void withinClass() { write(read()); }
    API static void acrossClasses() { cell_set(&across_classes, Reader::read()); }
    API static void lockedByCaller() { cell_set(&under_callers_lock, cell_get(&under_callers_lock)); }
};

extern "C" __attribute__((visibility("default"))) void serve(void (*done)()) {
    FIX(LOCK(&outer));
    Counter::withinFunction();
    Counter::withinClass();
    Counter::acrossClasses();
    FIX(UNLOCK(&outer));
    LOCKED(&outer, Counter::lockedByCaller());
    done();
}
