// A data race on a plain variable, with no call around it for a contract to name.
#include "../../tests/programs/cell.h"

static struct cell account = CELL;
static volatile int visits;

API int get_balance(struct cell *account) { return load(account); }
API void set_balance(struct cell *account, int balance) { store(account, balance); }

static void *visit(void *unused) {
    HOLD();
    visits++;
    LET_GO();
    usleep(50000);
    return unused;
}

int main(void) {
    pthread_t other;
    pthread_create(&other, NULL, visit, NULL);
    visit(NULL);
    pthread_join(other, NULL);
    set_balance(&account, get_balance(&account) + visits);
    return 0;
}
