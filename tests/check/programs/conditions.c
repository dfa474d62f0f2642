// Calls that `where`, `const` and `except` tell apart. The twin takes a lock around the bugs only.
#include <pthread.h>
#include <stddef.h>

#ifdef __clang__
#define API __attribute__((noinline, optnone, used))
#else
#define API __attribute__((noipa, used))
#endif

static pthread_mutex_t mutex __attribute__((used)) = PTHREAD_MUTEX_INITIALIZER;
#ifdef FIXED
#define HELD(calls) (pthread_mutex_lock(&mutex), calls, pthread_mutex_unlock(&mutex))
#else
#define HELD(calls) (calls)
#endif

static int state, one, other;
static volatile int setting;

API void h_begin(int *handle) { state += handle != NULL; }
API void h_end(int *handle) { state -= handle != NULL; }
API void h_set(int *handle) { state *= handle != NULL; }
API void h_escape(int *handle) { state /= handle != NULL; }
API void visit(const char *path, int flags) { state += *path + flags; }
API void leave(void) { state = 1; }
API void move(void) { state = 2; }
API int find(void) { return state; }
API void add(void) { state += 3; }
API void pick(int *from) { state += *from; }
API void place(int *from) { state -= *from; }
API void claim(int *to) { state *= *to; }
API void tune(int level) { state ^= level; }
API void take(int mode) { state |= mode; }
API void give(void) { state &= 4; }

static void *first(void *unused) {
    h_begin(NULL), h_end(NULL);
    h_begin(&other), h_end(&other);
    HELD((h_begin(&one), h_end(&one))); // bug: handle

    visit("/etc", 0100), leave();
    visit("etc", 0200), leave();
    HELD((visit("etc", 0101), leave())); // bug: path
    HELD((visit("etc", setting), leave())); // bug: path

    if (find() != 1)
        add();
#ifdef FIXED
    pthread_mutex_lock(&mutex);
#endif
    if (find() == 1)
        add(); // bug: seed
#ifdef FIXED
    pthread_mutex_unlock(&mutex);
#endif

    pick(&one), place(&one);
    HELD((pick(&other), place(&other))); // bug: tied

    tune(-1);
    take(3), tune(1), give();
#ifndef FIXED
    take(1), tune(2), give(); // bug: tuning
#endif
    return unused;
}

static void *second(void *unused) {
    h_set(NULL);
    h_escape(&other);
    HELD((h_set(&one), move(), add(), claim(&one)));
    return unused;
}

int main(void) {
    pthread_t threads[2];
    pthread_create(&threads[0], NULL, first, NULL);
    pthread_create(&threads[1], NULL, second, NULL);
    pthread_join(threads[0], NULL);
    pthread_join(threads[1], NULL);
}
