// What an optimiser does to static functions: `get_balance` is inlined in one place, and
// `set_balance` exists only as a copy that is specialised for its first argument.
#include "cell.h"

static struct cell account = CELL, savings = CELL;

static inline __attribute__((always_inline)) int get_balance(struct cell *account) { return load(account); }
static int (*volatile get_by_pointer)(struct cell *) = get_balance;

static __attribute__((noinline)) void set_balance(int fee, struct cell *account, int balance) {
    store(account, balance - fee);
}

static inline __attribute__((always_inline)) void only_inlined(struct cell *account) { store(account, 0); }

static void deposit(void) {
    HOLD();
    int balance = get_by_pointer(&account);
    let_spoiler_in();
    set_balance(3, &account, balance + 10);
    LET_GO();
}

static void close_account(void) {
    only_inlined(&savings);
    set_balance(3, &savings, get_balance(&savings)); // inlined
    HOLD();
    set_balance(3, &account, -1);
    LET_GO();
}

int main(void) { return perform(deposit, close_account); }
