// Two threads that take turns through an atomic, which forces a schedule and gives no visible order.
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define WATCHED __attribute__((noipa))
#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "failed: %s\n", #condition), exit(3)))

static atomic_int current_turn;
static int is_buggy;

static inline void await_turn(int turn) {
    while (atomic_load(&current_turn) != turn) sched_yield();
}

static inline void pass_turn(void) { atomic_fetch_add(&current_turn, 1); }

// One thread does `begin` and `end`, the other `spoil`. The bug puts `spoil` between them; the
// twin does each under a lock, twice over. Without `lock`, the steps see to their own order.
struct scene {
    const char *name;
    void (*begin)(void), (*end)(void), (*spoil)(void);
    void (*lock)(void), (*unlock)(void);
};

static inline void perform(void (*step)(void)) {
    if (step) step();
}

static inline void *spoiler_thread(void *argument) {
    const struct scene *scene = argument;
    for (int round = 0; round < (is_buggy ? 1 : 2); round++) {
        await_turn(2 * round + 1);
        if (!is_buggy) perform(scene->lock);
        perform(scene->spoil);
        if (!is_buggy) perform(scene->unlock);
        pass_turn();
    }
    return NULL;
}

// The arguments are a scene's name, and `bug` or `twin`.
static inline int play(const struct scene *scene, char **argv) {
    while (scene->name && strcmp(scene->name, argv[1]) != 0) scene++;
    CHECK(scene->name);
    is_buggy = strcmp(argv[2], "bug") == 0;
    pthread_t spoiler;
    CHECK(pthread_create(&spoiler, NULL, spoiler_thread, (void *)scene) == 0);
    if (is_buggy) {
        perform(scene->begin);
        pass_turn();
        await_turn(2);
        perform(scene->end);
    }
    for (int round = 0; !is_buggy && round < 2; round++) {
        await_turn(2 * round);
        perform(scene->lock);
        perform(scene->begin);
        perform(scene->end);
        perform(scene->unlock);
        pass_turn();
    }
    return pthread_join(spoiler, NULL);
}
