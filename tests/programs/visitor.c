// A library that calls back, and two programs that share it. Only one of them reads its stack.
#include "harness.h"

#ifdef LIBRARY
int visit(void *list, int (*each)(void)) { return each() + each() + !list; }
#else
int visit(void *list, int (*each)(void));
// With its address taken, its callers are not all known.
int (*volatile visiting)(void *, int (*)(void)) = visit;

#ifdef BACKTRACE
#include <execinfo.h>
static int each(void) { return backtrace((void *[64]){}, 64); }
#else
static int each(void) { return 0; }
#endif

int main(void) {
    pause_for_monitor();
    printf("%d frames\n", visiting(&play, each));
}
#endif
