// What the scenes on libraries' handles share: a lock, and an allocator that reuses an address on request.
#define _GNU_SOURCE
#include <malloc.h>

#include "scenes.h"

// It is recursive, so that a twin can hold it across calls that each take it too.
static pthread_mutex_t mutex = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;

static inline void lock(void) { pthread_mutex_lock(&mutex); }
static inline void unlock(void) { pthread_mutex_unlock(&mutex); }

// One call under the lock. That keeps calls apart, but does not keep a sequence whole.
#define LOCKED(call) (lock(), (void)(call), unlock())

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), __libc_free(void *);

static _Thread_local void *wanted, *kept;

void free(void *block) {
    if (block && block == wanted) kept = block, wanted = NULL;
    else __libc_free(block);
}

static void *take_kept(size_t size) {
    void *block = kept;
    if (!block || malloc_usable_size(block) - size >= 32) return NULL;
    kept = NULL;
    return memset(block, 0, size);
}

void *malloc(size_t size) { return take_kept(size) ?: __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return take_kept(count * size) ?: __libc_calloc(count, size); }

// In the twin, frees the object and makes another at its address, which the other thread then uses.
#define RENEW(object, destroy, create) \
    if (!is_buggy) { \
        wanted = object; \
        destroy(object); \
        CHECK((create) == object); \
    }
