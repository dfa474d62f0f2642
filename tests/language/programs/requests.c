// Requests that one thread serves, for `within "serve_*"`. In every scene the spoiler runs
// between the target's two calls, but only in `one` and `nested` do those lie in one request.
#include <setjmp.h>

#include "scenes.h"

static atomic_int slot = 1;
static jmp_buf abandoned;
static volatile int answer;

WATCHED int set_has(atomic_int *set) { return *set != 0; }
WATCHED int set_get(atomic_int *set) { return *set; }
WATCHED void set_put(atomic_int *set, int value) { *set = value; }

static void let_spoiler_in(void) {
    pass_turn();
    await_turn(2);
}

static void *writer(void *unused) {
    await_turn(1);
    set_put(&slot, 2);
    pass_turn();
    return unused;
}

// These two end in a jump when they are optimised.
WATCHED int serve_exists(void) { return set_has(&slot); }
WATCHED int serve_fetch(void) { return set_get(&slot); }

WATCHED int serve_lookup(void) {
    if (!set_has(&slot)) return 0;
    let_spoiler_in();
    return set_get(&slot);
}

WATCHED void serve_batch(int depth) {
    if (depth > 0) serve_batch(depth - 1);
    if (depth == 0) answer = serve_exists();
    if (depth == 1) let_spoiler_in();
    if (depth == 2) answer = serve_fetch();
}

WATCHED void serve_and_fail(void) {
    answer = set_has(&slot);
    longjmp(abandoned, 1);
}

// Its call is deeper in the stack than the request that never returned.
WATCHED void tidy_up(void) {
    volatile char room[512];
    room[0] = set_get(&slot);
    answer = room[0];
}

#ifdef INLINED
static inline __attribute__((always_inline)) void serve_inline(void) { answer = set_has(&slot); }
#else
#define serve_inline() (answer = set_has(&slot))
#endif

int main(int argc, char **argv) {
    CHECK(argc == 3);
    pthread_t other;
    CHECK(pthread_create(&other, NULL, writer, NULL) == 0);
    if (strcmp(argv[1], "one") == 0) {
        answer = serve_lookup();
    } else if (strcmp(argv[1], "nested") == 0) {
        serve_batch(2);
    } else if (strcmp(argv[1], "two") == 0) {
        answer = serve_exists();
        let_spoiler_in();
        answer = serve_fetch();
    } else if (strcmp(argv[1], "outside") == 0) {
        serve_inline();
        let_spoiler_in();
        answer = set_get(&slot);
        answer = serve_exists();
    } else {
        if (setjmp(abandoned) == 0) serve_and_fail();
        let_spoiler_in();
        tidy_up();
    }
    return pthread_join(other, NULL);
}
