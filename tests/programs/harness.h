// Runs a target and a spoiler in two threads, on a forced schedule. Built with -DFIXED, a program
// is its own correct twin.
//
// The handshakes are plain atomics, which contractmon cannot see, so they order nothing for it.
// ROUNDS in the environment repeats the schedule. WAIT makes the program print "ready" and wait for
// a line of input once its threads exist, so that a monitor can attach.
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

// A real call with the usual arguments, as a library's would be.
#ifdef __clang__
#define API __attribute__((noinline, used))
#else
#define API __attribute__((noipa, used))
#endif

#ifdef FIXED
enum { IS_FIXED = 1 };
#else
enum { IS_FIXED = 0 };
#endif

static inline void bump(int *counter) { __atomic_add_fetch(counter, 1, __ATOMIC_SEQ_CST); }

static inline int current(int *counter) { return __atomic_load_n(counter, __ATOMIC_SEQ_CST); }

static inline void await_count(int *counter, int count) {
    for (int tries = 0; current(counter) < count; tries++)
        usleep(tries < 100 ? 20 : 2000);
}

static inline void pause_for_monitor(void) {
    char line;
    if (!getenv("WAIT"))
        return;
    if (write(1, "ready\n", 6) != 6 || read(0, &line, 1) < 0)
        abort();
}

static struct {
    void (*target)(void), (*spoiler)(void);
    int rounds, started, invited, arrived, finished, wrong;
} play;

// The lock that the fixed twin holds across each sequence.
static pthread_mutex_t outer __attribute__((unused)) = PTHREAD_MUTEX_INITIALIZER;
#define HOLD() (void)(IS_FIXED ? pthread_mutex_lock(&outer) : 0)
#define LET_GO() (void)(IS_FIXED ? pthread_mutex_unlock(&outer) : 0)

// Lets the spoiler run now. The fixed twin waits only until it has set off, since it will block.
static inline void let_spoiler_in(void) {
    bump(&play.invited);
    await_count(IS_FIXED ? &play.arrived : &play.finished, play.invited);
}

static inline void expect(int is_right) {
    if (!is_right)
        bump(&play.wrong);
}

static inline void *target_thread(void *unused) {
    pthread_setname_np(pthread_self(), "first");
    await_count(&play.started, 1);
    for (int round = 1; round <= play.rounds; round++) {
        play.target();
        await_count(&play.finished, round);
    }
    return unused;
}

static inline void *spoiler_thread(void *unused) {
    pthread_setname_np(pthread_self(), "second");
    for (int round = 1; round <= play.rounds; round++) {
        await_count(&play.invited, round);
        bump(&play.arrived);
        play.spoiler();
        bump(&play.finished);
    }
    return unused;
}

static inline int perform(void (*target)(void), void (*spoiler)(void)) {
    pthread_t threads[2];
    const char *rounds = getenv("ROUNDS");
    play.target = target;
    play.spoiler = spoiler;
    play.rounds = rounds ? atoi(rounds) : 1;
    pthread_create(&threads[0], NULL, target_thread, NULL);
    pthread_create(&threads[1], NULL, spoiler_thread, NULL);
    pause_for_monitor();
    bump(&play.started);
    pthread_join(threads[0], NULL);
    pthread_join(threads[1], NULL);
    printf("%d of %d results were wrong\n", play.wrong, play.rounds);
    return 0;
}
