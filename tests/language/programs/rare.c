// A check-then-act bug that seldom bites. In each of 200 trials, two threads set off together, work
// for up to two milliseconds each, and then take from a fresh account. Prints how many went wrong.
#include <time.h>

#include "scenes.h"

enum { TRIALS = 200, MAX_WORK_NANOSECONDS = 2000000 };

static atomic_int accounts[TRIALS];
static pthread_barrier_t start;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

WATCHED int account_has_funds(atomic_int *account) { return *account == 0; }
WATCHED void account_withdraw(atomic_int *account) { *account = *account - 1; }

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

static void *customer(void *seed) {
    for (int trial = 0; trial < TRIALS; trial++) {
        pthread_barrier_wait(&start);
        for (long until = now() + rand_r(seed) % MAX_WORK_NANOSECONDS; now() < until;) {}
        if (!is_buggy) pthread_mutex_lock(&mutex);
        if (account_has_funds(&accounts[trial])) account_withdraw(&accounts[trial]);
        if (!is_buggy) pthread_mutex_unlock(&mutex);
    }
    return NULL;
}

// The argument is `bug` or `twin`.
int main(int, char **argv) {
    is_buggy = strcmp(argv[1], "bug") == 0;
    unsigned seeds[] = {now(), now() * 7};
    pthread_t other;
    pthread_barrier_init(&start, NULL, 2);
    CHECK(pthread_create(&other, NULL, customer, &seeds[1]) == 0);
    customer(&seeds[0]);
    pthread_join(other, NULL);
    int overdrawn = 0;
    for (int trial = 0; trial < TRIALS; trial++) overdrawn += accounts[trial] < -1;
    printf("overdrawn %d of %d\n", overdrawn, TRIALS);
}
