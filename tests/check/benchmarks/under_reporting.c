/* A counter is doubled by adding what it held a moment ago. The two calls are in two helpers. */
#include "bench.h"

struct counter { pthread_mutex_t lock; long value; };
MUTEX(doubling);

API long counter_read(struct counter *counter) { long value; LOCKED(&counter->lock, value = counter->value); return value; }
API void counter_add(struct counter *counter, long more) { LOCKED(&counter->lock, counter->value += more); }

API long sample(struct counter *counter) { return counter_read(counter); }
API void grow(struct counter *counter, long more) { counter_add(counter, more); /* bug: doubling */ }

static void *doubler(void *counter) {
    FIX(LOCK(&doubling));
    long value = sample(counter);
    grow(counter, value);
    FIX(UNLOCK(&doubling));
    return NULL;
}

int main(void) {
    struct counter counter = { PTHREAD_MUTEX_INITIALIZER, 1 };
    RUN_BOTH(doubler, doubler, &counter);
    printf("%ld\n", counter_read(&counter));
}
