// Two clerks sell the last seat of a flight. Build with -DFIXED for the correct program.
#include <pthread.h>
#include <stdio.h>

struct flight {
    pthread_mutex_t lock;
    int seats;
};

// These two stand for a thread-safe library: each takes the flight's lock.
int seats_left(struct flight *flight) {
    pthread_mutex_lock(&flight->lock);
    int seats = flight->seats;
    pthread_mutex_unlock(&flight->lock);
    return seats;
}

void seats_take(struct flight *flight) {
    pthread_mutex_lock(&flight->lock);
    flight->seats--;
    pthread_mutex_unlock(&flight->lock);
}

static struct flight flight = {PTHREAD_MUTEX_INITIALIZER, 1};

// Holds each clerk until both have looked, so that the bug strikes in every run.
static pthread_barrier_t both_have_looked;

static void take_payment(void) {
#ifndef FIXED
    pthread_barrier_wait(&both_have_looked);
#endif
}

static void sell(void) {
    if (seats_left(&flight) > 0) {
        take_payment();
        seats_take(&flight);
    }
}

static void *clerk(void *unused) {
#ifdef FIXED
    static pthread_mutex_t sale = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&sale);
    sell();
    pthread_mutex_unlock(&sale);
#else
    sell();
#endif
    return unused;
}

int main(void) {
    pthread_t first, second;
    pthread_barrier_init(&both_have_looked, NULL, 2);
    pthread_create(&first, NULL, clerk, NULL);
    pthread_create(&second, NULL, clerk, NULL);
    pthread_join(first, NULL);
    pthread_join(second, NULL);
    printf("seats left: %d\n", flight.seats);
}
