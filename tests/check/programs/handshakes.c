/* A signal after one side, awaited before the other, orders them. The buggy twin signals too soon. */
#include "cell.h"
#include <semaphore.h>

static struct cell by_semaphore, by_barrier, by_queue, queue;
static sem_t semaphore;
static pthread_barrier_t barrier;

API void queue_push(struct cell *queue) { queue->value = 1; }
API void queue_pop(struct cell *queue) { while (!queue->value) {} }

#ifdef FIXED
#define TOO_SOON(signal)
#else
#define TOO_SOON(signal) signal
#endif

static void *posts(void *unused) {
    long value = cell_get(&by_semaphore);
    TOO_SOON(sem_post(&semaphore));
    cell_set(&by_semaphore, value + 1); /* bug: update */
    FIX(sem_post(&semaphore));
    return unused;
}

static void *waits(void *unused) { sem_wait(&semaphore); cell_set(&by_semaphore, 0); return unused; }

static void *arrives(void *unused) {
    long value = cell_get(&by_barrier);
    TOO_SOON(pthread_barrier_wait(&barrier));
    cell_set(&by_barrier, value + 1); /* bug: update */
    FIX(pthread_barrier_wait(&barrier));
    return unused;
}

static void *leaves(void *unused) { pthread_barrier_wait(&barrier); cell_set(&by_barrier, 0); return unused; }

static void *pushes(void *unused) {
    long value = cell_get(&by_queue);
    TOO_SOON(queue_push(&queue));
    cell_set(&by_queue, value + 1); /* bug: update */
    FIX(queue_push(&queue));
    return unused;
}

static void *pops(void *unused) { queue_pop(&queue); cell_set(&by_queue, 0); return unused; }

int main(void) {
    sem_init(&semaphore, 0, 0);
    pthread_barrier_init(&barrier, NULL, 2);
    RUN_BOTH(posts, waits, NULL);
    RUN_BOTH(arrives, leaves, NULL);
    RUN_BOTH(pushes, pops, NULL);
}
