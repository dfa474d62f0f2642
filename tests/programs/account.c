// Account: a deposit reads the balance and then writes it, and loses a withdrawal in between.
#include "cell.h"

static struct cell account = CELL;

API int get_balance(struct cell *account) { return load(account); }
API void set_balance(struct cell *account, int balance) { store(account, balance); }

static void deposit(void) {
    HOLD();
    int balance = get_balance(&account); // first
    let_spoiler_in();
    expect(load(&account) == balance);
    set_balance(&account, balance + 10); // last
    LET_GO();
}

static void close_account(void) {
    HOLD();
    set_balance(&account, -1); // spoiler
    LET_GO();
}

int main(void) { return perform(deposit, close_account); }
