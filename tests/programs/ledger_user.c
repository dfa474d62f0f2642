// The usual bug, through libledger. With -DPLUGIN it loads the library named by its argument.
// With -DPACED each round waits for a line of input, until the input ends.
#include "cell.h"
#include <dlfcn.h>

static struct cell account = CELL;

#ifdef PLUGIN
static int (*ledger_get)(struct cell *);
static void (*ledger_set)(struct cell *, int);
#else
int ledger_get(struct cell *);
void ledger_set(struct cell *, int);
#endif

static void deposit(void) {
#ifdef PACED
    for (int letter = 0; letter != '\n' && letter != EOF;)
        letter = getchar();
#endif
    HOLD();
    int balance = ledger_get(&account); // first
    let_spoiler_in();
    ledger_set(&account, balance + 10); // last
    LET_GO();
    expect(load(&account) != 0);
}

static void close_account(void) {
    HOLD();
    ledger_set(&account, -1); // spoiler
    LET_GO();
    expect(load(&account) != 0);
}

int main(int count, char **arguments) {
#ifdef PLUGIN
    pause_for_monitor();
    void *library = dlopen(arguments[count - 1], RTLD_NOW);
    ledger_get = dlsym(library, "ledger_get");
    ledger_set = dlsym(library, "ledger_set");
#else
    (void)count, (void)arguments;
#endif
    return perform(deposit, close_account);
}
