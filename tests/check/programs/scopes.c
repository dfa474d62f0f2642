// Only calls in one request make a target, and another thread's drop does not end one.
#include <pthread.h>

#if __has_attribute(noipa)
#define API __attribute__((noipa))
#else
#define API __attribute__((noinline, weak))
#endif

#ifdef FIXED
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
#define LOCK() pthread_mutex_lock(&mutex)
#define UNLOCK() pthread_mutex_unlock(&mutex)
#else
#define LOCK()
#define UNLOCK()
#endif

static int slot, last_handle;
static volatile int answer;

API int set_has(int *set) { return *set != 0; }
API int set_get(int *set) { return *set; }
API void set_put(int *set, int value) { *set = value; }
API int handle_open(void) { return answer + 1; }
API void handle_use(int handle) { answer = handle; }
API void handle_close(int handle) { answer = -handle; }

API void serve_exists(void) { answer = set_has(&slot); }
API void serve_fetch(void) { answer = set_get(&slot); }

API void look_up(void) {
    answer = set_has(&slot);
    answer = set_get(&slot); // bug: lookup
}

API void serve_lookup(void) {
    LOCK();
    look_up();
    UNLOCK();
    answer = 0;
}

API void *writer(void *unused) {
    LOCK();
    set_put(&slot, 1);
    handle_close(last_handle);
    UNLOCK();
    return unused;
}

int main(void) {
    pthread_t other;
    pthread_create(&other, NULL, writer, NULL);
    serve_exists();
    serve_fetch();
    // In no request, so it needs no lock.
    look_up();
    serve_lookup();
    LOCK();
    int handle = last_handle = handle_open();
    handle_use(handle); // bug: mine
    UNLOCK();
    return pthread_join(other, NULL);
}
