/* Two threads find the same free block, and both take it. */
#include "bench.h"

enum { BLOCKS = 64 };
struct vector { pthread_mutex_t lock; char used[BLOCKS]; };
MUTEX(allocation);

API int vector_find_free(struct vector *vector) {
    char *found;
    LOCKED(&vector->lock, found = memchr(vector->used, 0, BLOCKS));
    return found ? found - vector->used : -1;
}
API void vector_mark_used(struct vector *vector, int block) { LOCKED(&vector->lock, vector->used[block] = 1); }

static void *allocate(void *vector) {
    for (int round = 0; round < BLOCKS; round++) {
        FIX(LOCK(&allocation));
        int block = vector_find_free(vector);
        if (block >= 0)
            vector_mark_used(vector, block); /* bug: claim */
        FIX(UNLOCK(&allocation));
    }
    return NULL;
}

int main(void) {
    struct vector *vector = calloc(1, sizeof *vector);
    pthread_mutex_init(&vector->lock, NULL);
    RUN_BOTH(allocate, allocate, vector);
    free(vector);
}
