// A busy program with a planted bug. Arguments: `calls` or `locks`, how many a second, and for
// locks a copy of the C library under another name.
//
// A request is a fixed amount of work with its share of calls. Requests alternate between watched
// functions and identical unwatched ones, so the machine's noise falls on both alike.
// Each line of input is a number of seconds to run, and 1 to alternate or 0 to stay watched.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define API __attribute__((noipa))
#ifndef CLOCK
#define CLOCK CLOCK_MONOTONIC
#endif

// Like most functions, these reach a branch in their first few instructions.
API long get(long *cell) { return cell ? __atomic_load_n(cell, __ATOMIC_RELAXED) : -1; }
API long get_unwatched(long *cell) { return cell ? __atomic_load_n(cell, __ATOMIC_RELAXED) : -1; }
API void set(long *cell, long value) {
    if (cell)
        __atomic_store_n(cell, value, __ATOMIC_RELAXED);
}

static long shared, own;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int (*lock[2])(pthread_mutex_t *) = {pthread_mutex_lock, pthread_mutex_lock};
static int (*unlock[2])(pthread_mutex_t *) = {pthread_mutex_unlock, pthread_mutex_unlock};
static int is_running;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

// A chain of multiplications takes the same time wherever the code lies.
static inline void work(long steps) {
    for (unsigned long state = 1; steps > 0; steps--) {
        state *= state;
        __asm__ volatile("" : "+r"(state));
    }
}

// The bug: two threads update one cell with no lock, each 100 times a second.
static void *planted(void *unused) {
    for (;;) {
        usleep(9900);
        if (__atomic_load_n(&is_running, __ATOMIC_RELAXED))
            set(&shared, get(&shared) + 1);
    }
    return unused;
}

static API void request(int is_unwatched, int has_locks, long calls, long steps) {
    while (calls-- > 0) {
        work(steps);
        if (has_locks) {
            lock[is_unwatched](&mutex);
            unlock[is_unwatched](&mutex);
        } else if ((is_unwatched ? get_unwatched(&own) : get(&own)) < 0) {
            abort();
        }
    }
}

static int ascending(const void *a, const void *b) { return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b); }

// Prints, for watched and then unwatched requests: calls, total seconds, p99 and longest.
static void measure(double seconds, int alternates, int has_locks, long calls, long steps) {
    enum { MAX_REQUESTS = 1 << 20 };
    static double latencies[2][MAX_REQUESTS];
    long count = 0;
    __atomic_store_n(&is_running, 1, __ATOMIC_RELAXED);
    for (double time = now(), end = time + seconds; time < end && count < MAX_REQUESTS; count++) {
        for (int side = 0; side <= alternates; side++) {
            double start = time;
            request(side, has_locks, calls, steps);
            time = now();
            latencies[side][count] = time - start;
        }
    }
    __atomic_store_n(&is_running, 0, __ATOMIC_RELAXED);
    for (int side = 0; side <= alternates; side++) {
        double total = 0;
        qsort(latencies[side], count, sizeof(double), ascending);
        for (long index = 0; index < count; index++)
            total += latencies[side][index];
        printf("%ld %.9f %.9f %.9f ", count * calls, total, latencies[side][count * 99 / 100], latencies[side][count - 1]);
    }
    puts("");
}

// Steps of work that make one call and its work take `seconds`.
static long steps_for(double seconds, int has_locks) {
    double step = 1, call = 1;
    for (int attempt = 0; attempt < 50; attempt++) {
        double start = now();
        work(100000);
        double middle = now();
        request(1, has_locks, 10000, 0);
        double end = now();
        step = (middle - start) / 100000 < step ? (middle - start) / 100000 : step;
        call = (end - middle) / 10000 < call ? (end - middle) / 10000 : call;
    }
    return seconds > call ? (seconds - call) / step : 0;
}

int main(int count, char **arguments) {
    int has_locks = strcmp(arguments[1], "locks") == 0, alternates;
    double rate = atof(arguments[2]), seconds;
    pthread_t thread;
    pthread_create(&thread, NULL, planted, NULL);
    pthread_create(&thread, NULL, planted, NULL);
#ifdef TWIN_LIBC
    void *twin = dlmopen(LM_ID_NEWLM, arguments[count - 1], RTLD_NOW);
    lock[1] = dlsym(twin, "pthread_mutex_lock");
    unlock[1] = dlsym(twin, "pthread_mutex_unlock");
#endif
    // Half of all calls are unwatched, so each has half the time. Under a slow tool the work is given.
    long steps = getenv("STEPS") ? atol(getenv("STEPS")) : steps_for(0.5 / rate, has_locks);
    long calls = rate < 2000 ? 1 : rate / 2000;
    setvbuf(stdout, NULL, _IOLBF, 0);
    printf("ready %ld\n", steps);
    while (scanf("%lf %d", &seconds, &alternates) == 2)
        measure(seconds, alternates, has_locks, calls, alternates ? steps : 2 * steps);
    return count < 3;
}
