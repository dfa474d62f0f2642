/* A correct program. Each flag adds a way to its calls that cannot be followed. */
#include <signal.h>

#include "cell.h"

static struct cell counter;
MUTEX(lock);

API void increment(void) { LOCKED(&lock, cell_set(&counter, cell_get(&counter) + 1)); }

#if defined(UNREACHED)
API void reset(void) { cell_set(&counter, 0); }
#elif defined(HANDLER)
static void on_signal(int number) { (void)number; increment(); }
#endif

static void work(void) {
    increment();
#if defined(HANDLER)
    signal(SIGUSR1, on_signal);
#elif defined(UNDECODED)
    __asm__ volatile("jmp 1f; .byte 0xb8; 1:");
    increment();
#endif
}

TWO_THREADS(work)
