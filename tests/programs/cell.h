// A thread-safe integer: each call is atomic, and no two calls together are.
#pragma once
#include "harness.h"

struct cell {
    pthread_mutex_t lock;
    int value;
};

#define CELL {PTHREAD_MUTEX_INITIALIZER, 0}

static inline int load(struct cell *cell) {
    pthread_mutex_lock(&cell->lock);
    int value = cell->value;
    pthread_mutex_unlock(&cell->lock);
    return value;
}

static inline void store(struct cell *cell, int value) {
    pthread_mutex_lock(&cell->lock);
    cell->value = value;
    pthread_mutex_unlock(&cell->lock);
}
