/* Calls that need a given lock. */
#include "cell.h"

struct cache { long size; pthread_mutex_t lock, statistics; };
static struct cache cache = { 0, PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER };
pthread_rwlock_t registry_lock = PTHREAD_RWLOCK_INITIALIZER;

API void cache_evict(struct cache *cache) { cache->size--; }
API void cache_resize(struct cache *cache) { cache->size *= 2; }
API void registry_add(void) { choice = 1; }
API int registry_count(void) { return choice; }

API void shrink(struct cache *cache) { cache_evict(cache); choice = 0; }

static void work(void) {
    LOCKED(&cache.lock, shrink(&cache), cache_resize(&cache));
    FIX(LOCK(&cache.lock));
    cache_evict(&cache); /* bug: by_offset */
    LOCKED(&cache.statistics, cache_resize(&cache)); /* bug: by_field */
    FIX(UNLOCK(&cache.lock));

    pthread_rwlock_rdlock(&registry_lock);
    registry_count();
    FIX(pthread_rwlock_unlock(&registry_lock), pthread_rwlock_wrlock(&registry_lock));
    registry_add(); /* bug: by_global */
    pthread_rwlock_unlock(&registry_lock);
}

TWO_THREADS(work)
