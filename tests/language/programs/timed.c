// Prints how many microseconds the two calls of a target take, so many times. Given 0, it makes
// calls until its input ends.
#include <poll.h>
#include <time.h>

#include "scenes.h"

static int account;

WATCHED int account_has_funds(int *account) { return *account <= 0; }
WATCHED void account_withdraw(int *account) { --*account; }

static long microseconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000 + time.tv_nsec / 1000;
}

int main(int, char **argv) {
    int count = atoi(argv[1]);
    for (int call = 0; count ? call < count : poll(&(struct pollfd){0, POLLIN, 0}, 1, 0) == 0; call++) {
        long start = microseconds();
        account_has_funds(&account);
        long middle = microseconds();
        account_withdraw(&account);
        if (count) printf("%ld %ld\n", middle - start, microseconds() - middle);
        if (!count && call == 1) CHECK(puts("running") > 0 && fflush(stdout) == 0);
    }
    if (!count) puts("finished");
}
