// Functions that share a name, or share their code. The flags pick the part that is built.
#include "cell.h"
#include <dlfcn.h>

#if defined(LIBRARY)
// The ledger, with a second name for `ledger_set`, and a client that calls this very copy.
API int ledger_get(struct cell *cell) { return load(cell); }
API void ledger_set(struct cell *cell, int value) { store(cell, value); }
void ledger_put(struct cell *, int) __attribute__((alias("ledger_set")));

static struct cell account = CELL;

static void deposit(void) {
    HOLD();
    int balance = ledger_get(&account);
    let_spoiler_in();
    ledger_set(&account, balance + 10);
    LET_GO();
}

static void close_account(void) {
    HOLD();
    ledger_put(&account, -1);
    LET_GO();
}

__attribute__((visibility("default"))) int LIBRARY(void) { return perform(deposit, close_account); }

#elif defined(WRAPPER)
// Stands in front of the library's functions, and passes each call on.
API int ledger_get(struct cell *cell) {
    return ((int (*)(struct cell *))dlsym(RTLD_NEXT, "ledger_get"))(cell);
}
API void ledger_set(struct cell *cell, int value) {
    ((void (*)(struct cell *, int))dlsym(RTLD_NEXT, "ledger_set"))(cell, value);
}

#elif defined(STRANGER)
// Its own `getpid` is used rightly. That of the C library would break the same contract.
static API int own_getpid(void) __asm__("getpid");
static API int own_getpid(void) { return current(&play.wrong); }

static void ask_twice(void) {
    int (*real)(void) = dlsym(dlopen(NULL, RTLD_NOW), "getpid");
    real();
    let_spoiler_in();
    real();
}

static void ask_once(void) { ((int (*)(void))dlsym(dlopen(NULL, RTLD_NOW), "getpid"))(); }

int main(void) { return own_getpid() + own_getpid() + perform(ask_twice, ask_once); }

#elif defined(CLIENT)
int CLIENT(void);
int main(void) { return CLIENT(); }
#endif
