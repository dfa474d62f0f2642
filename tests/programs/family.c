// A master that makes no watched call, and a worker that has the account's race.
//
//   early    the worker, a grandchild, is there before the monitor
//   late     it is forked after the first line of input
//   daemon   likewise, and the master exits at once
//   slow     no worker: a slow spoiler is still running when a target ends
#include "cell.h"

#include <sys/wait.h>

static struct cell account = CELL;
static int is_slow, is_inside, is_done;

API int get_balance(struct cell *account) { return load(account); }
API void set_balance(struct cell *account, int balance) {
    if (is_slow && balance < 0) {
        bump(&is_inside);
        await_count(&is_done, !IS_FIXED);
    }
    store(account, balance);
}

static void deposit(void) {
    HOLD();
    int balance = get_balance(&account);
    let_spoiler_in();
    set_balance(&account, balance + 10);
    LET_GO();
}

static void deposit_meanwhile(void) {
    bump(&play.invited);
    await_count(&is_inside, 1);
    HOLD();
    set_balance(&account, get_balance(&account) + 10); // target
    LET_GO();
    bump(&is_done);
}

static void close_account(void) {
    HOLD();
    set_balance(&account, -1); // spoiler
    LET_GO();
}

int main(int count, char **arguments) {
    const char *mode = count > 1 ? arguments[1] : "slow";
    is_slow = !strcmp(mode, "slow");
    if (is_slow)
        return perform(deposit_meanwhile, close_account);
    if (strcmp(mode, "early"))
        pause_for_monitor();
    else if (fork())
        return wait(NULL) < 0;
    if (fork())
        return strcmp(mode, "daemon") && wait(NULL) < 0;
    dprintf(1, "worker %d\n", getpid());
    return perform(deposit, close_account);
}
