// An object with several locks, for `guarded` and `invariant`.
#define _GNU_SOURCE
#include <time.h>

#include "scenes.h"

struct cache {
    int count;
    unsigned short capacity;
    pthread_mutex_t *outside;
    pthread_mutex_t lock;
    struct { pthread_rwlock_t lock; void *newest; } index;
    atomic_flag spin;
    unsigned is_open : 1;
};

static pthread_mutex_t outside = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t registry_lock = PTHREAD_MUTEX_INITIALIZER, *current_lock = &outside;
static struct cache cache = {
    .capacity = 4,
    .outside = &outside,
    .lock = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP,
    .index.lock = PTHREAD_RWLOCK_INITIALIZER,
};

WATCHED int cache_peek(struct cache *cache) { return cache->count; }
WATCHED void cache_add(struct cache *cache, int more) { cache->count += more; }
WATCHED void spin_lock(atomic_flag *flag) { while (atomic_flag_test_and_set(flag)) {} }
WATCHED void spin_unlock(atomic_flag *flag) { atomic_flag_clear(flag); }

// The bug holds a lock, but the wrong one.
static void peek_under(pthread_mutex_t *lock) {
    static pthread_mutex_t wrong = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(is_buggy ? &wrong : lock);
    cache_peek(&cache); // the guarded call
    pthread_mutex_unlock(is_buggy ? &wrong : lock);
}
static void embedded(void) { peek_under(&cache.lock); }
static void pointed_to(void) { peek_under(&outside); }
static void global(void) { peek_under(&registry_lock); }

static void reading(void) {
    if (!is_buggy) pthread_rwlock_rdlock(&cache.index.lock);
    cache_peek(&cache);
    if (!is_buggy) pthread_rwlock_unlock(&cache.index.lock);
}
static void writing(void) {
    (is_buggy ? pthread_rwlock_rdlock : pthread_rwlock_wrlock)(&cache.index.lock);
    cache_peek(&cache);
    pthread_rwlock_unlock(&cache.index.lock);
}
static void spinning(void) {
    spin_lock(&cache.spin);
    if (is_buggy) spin_unlock(&cache.spin);
    cache_peek(&cache);
    if (!is_buggy) spin_unlock(&cache.spin);
}

// The count is out of bounds for a while, even across an inner release.
static void overfill(void) {
    pthread_mutex_lock(&cache.lock);
    pthread_mutex_lock(&cache.lock);
    cache_add(&cache, 5);
    pthread_mutex_unlock(&cache.lock);
    if (!is_buggy) cache_add(&cache, -5);
    pthread_mutex_unlock(&cache.lock); // the last release
}
static void waiting(void) {
    static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    pthread_mutex_lock(&cache.lock);
    cache_add(&cache, is_buggy ? -1 : 1);
    pthread_cond_timedwait(&never, &cache.lock, &(struct timespec){0});
    cache_add(&cache, is_buggy ? 1 : -1);
    pthread_mutex_unlock(&cache.lock);
}
static void linking(void) {
    spin_lock(&cache.spin);
    cache_add(&cache, 1);
    cache.index.newest = is_buggy ? NULL : &cache;
    spin_unlock(&cache.spin);
}

// The monitor attaches while the lock is held twice. Once the other thread has had the lock, it is
// known that this one does not hold it.
static void held_before_attach(void) {
    static int has_waited;
    pthread_mutex_lock(&cache.lock);
    pthread_mutex_lock(&cache.lock);
    if (!has_waited++) {
        CHECK(puts("holding") > 0 && fflush(stdout) == 0);
        getchar();
    }
    cache_peek(&cache);
    pthread_mutex_unlock(&cache.lock);
    cache_peek(&cache);
    pthread_mutex_unlock(&cache.lock);
}
static void after_attach(void) { if (is_buggy) cache_peek(&cache); } // no longer held
static void take_lock(void) {
    pthread_mutex_lock(&cache.lock);
    pthread_mutex_unlock(&cache.lock);
}

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"embedded", .spoil = embedded}, {"pointed-to", .spoil = pointed_to},
        {"global", .spoil = global},     {"reading", .spoil = reading},
        {"writing", .spoil = writing},   {"spinning", .spoil = spinning},
        {"overfill", .spoil = overfill}, {"waiting", .spoil = waiting},
        {"linking", .spoil = linking},
        {"attach", held_before_attach, after_attach, take_lock, NULL, NULL},
        {0},
    };
    return play(scenes, argv);
}
