// Two separate lost updates, in `refund` and in `fee`. The argument says how many of them to run.
// It starts when its input ends, so that a test can attach first.
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef MOVED
#line 500
__attribute__((used)) static int new_function(int number) { return printf("%d\n", number); }
#endif

#define CALLED __attribute__((noipa))

static long balance;
static atomic_int turn;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

CALLED long till_read(long *till) { return *till; }
CALLED void till_write(long *till, long value) { *till = value; }
CALLED void till_empty(long *till) { *till = 0; }
CALLED void till_audit(long *till) { (void)till; }

static void await_turn(int wanted) {
    while (atomic_load(&turn) != wanted) sched_yield();
}

// The other thread empties the till, and this one waits until it has.
static void let_other_in(void) { await_turn(atomic_fetch_add(&turn, 1) + 2); }

#ifdef FIXED
#define BEGIN() pthread_mutex_lock(&mutex)
#define MIDDLE()
#define END() pthread_mutex_unlock(&mutex), let_other_in()
#else
#define BEGIN()
#define MIDDLE() let_other_in()
#define END() __asm__ volatile("")
#endif

CALLED void refund(void) {
    BEGIN();
    long seen = till_read(&balance);
    MIDDLE();
    till_write(&balance, seen + 10);
    END();
}

CALLED void fee(void) {
    BEGIN();
    long seen = till_read(&balance);
    MIDDLE();
    till_write(&balance, seen - 1);
    END();
}

static void *collector(void *rounds) {
    for (int round = 0; round < *(int *)rounds; round++) {
        await_turn(2 * round + 1);
        pthread_mutex_lock(&mutex);
        till_empty(&balance);
        pthread_mutex_unlock(&mutex);
        atomic_fetch_add(&turn, 1);
    }
    return NULL;
}

int main(int argc, char **argv) {
    int rounds = argc > 1 ? atoi(argv[1]) : 2;
    puts("ready");
    fflush(stdout);
    while (getchar() != EOF) {}
    pthread_t other;
    if (pthread_create(&other, NULL, collector, &rounds) != 0) return 3;
    refund();
    if (rounds > 1) fee();
    till_audit(&balance);
    return pthread_join(other, NULL);
}
