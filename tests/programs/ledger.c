// A library with the awkward kinds of symbol. VARIANT picks how `ledger_set` is reached.
#include "cell.h"

API int ledger_get(struct cell *cell) { return load(cell); }

#if defined(VERSIONED)
// The old version comes first in the symbol table, and programs link to the new one.
API void set_old(struct cell *cell, int value) { store(cell, -value); }
API void set_new(struct cell *cell, int value) { store(cell, value); }
__asm__(".symver set_old, ledger_set@V1\n.symver set_new, ledger_set@@V2");

#elif defined(INDIRECT)
static API void set_slowly(struct cell *cell, int value) { store(cell, -value); }
static API void set_quickly(struct cell *cell, int value) { store(cell, value); }
static volatile int is_slow;
static void (*choose(void))(struct cell *, int) { return is_slow ? set_slowly : set_quickly; }
void ledger_set(struct cell *cell, int value) __attribute__((ifunc("choose")));

#elif defined(TAIL_CALL)
// The work happens after a jump through a pointer, so the function has no exit of its own.
static API void set_really(struct cell *cell, int value) { store(cell, value); }
static void (*volatile backend)(struct cell *, int) = set_really;
API void ledger_set(struct cell *cell, int value) { backend(cell, value); }

#else
API void ledger_set(struct cell *cell, int value) { store(cell, value); }
#endif
