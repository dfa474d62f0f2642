/* A sequence needs no lock where no other thread can reach a spoiler. */
#include "cell.h"

static struct cell unshared, in_turn, left, right, beside_main, in_grandchild;

API void increment(struct cell *cell) { cell_set(cell, cell_get(cell) + 1); }
API void start(pthread_t *thread, void *(*entry)(void *), void *argument) { pthread_create(thread, NULL, entry, argument); }

static void *incrementer(void *cell) { increment(cell); return NULL; }
static void *reader(void *cell) { cell_get(cell); return NULL; }
static void *writer(void *cell) { cell_set(cell, 0); return NULL; }

static void *parent(void *cell) {
    pthread_t child;
    increment(cell);
    start(&child, writer, cell);
    FIX(pthread_join(child, NULL));
    cell_set(cell, cell_get(cell) * 2); /* bug: update */
    return NULL;
}

int main(void) {
    pthread_t one, other;
    RUN_BOTH(incrementer, reader, &unshared);

    start(&one, incrementer, &in_turn);
    pthread_join(one, NULL);
    start(&one, writer, &in_turn);
    pthread_join(one, NULL);

    start(&one, incrementer, &left);
    start(&other, incrementer, &right);
    pthread_join(one, NULL);
    pthread_join(other, NULL);

    start(&one, parent, &in_grandchild);
    pthread_join(one, NULL);

    increment(&beside_main);
    start(&one, writer, &beside_main);
    FIX(pthread_join(one, NULL));
    cell_set(&beside_main, cell_get(&beside_main) * 2); /* bug: update */
}
