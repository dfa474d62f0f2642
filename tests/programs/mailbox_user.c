// A target and then a spoiler, in two threads, of a program that has a Rust library. The first
// argument says what orders them. With a second, two other threads then race in plain C.
#include "harness.h"

typedef void (*callback)(void);
void mailbox_send(void), mailbox_receive(void), mailbox_locked(callback work);
void mailbox_spawn(callback before, callback work, callback after);
const callback *mailbox_operations(void);

static int cells[2], *cell = cells, step;
static const callback *operations;
static pthread_mutex_t relay = PTHREAD_MUTEX_INITIALIZER;
API int get_value(int *cell) { return current(cell); }
API void set_value(int *cell, int value) { __atomic_store_n(cell, value, __ATOMIC_SEQ_CST); }

static void target(void) { set_value(cell, get_value(cell) + 1); }
static void spoiler(void) { set_value(cell, 0); }
static void pass(void) { bump(&step); }
static void await_start(void) { await_count(&step, 1); }
static void await_target(void) { await_count(&step, 2); }
static void pass_and_stay(void) {
    pass();
    pause();
}

static void send_after_target(void) { target(), mailbox_send(); }
static void spoil_after_receiving(void) { mailbox_receive(), spoiler(); }
static void locked_target(void) { mailbox_locked(target); }
static void locked_spoiler(void) { mailbox_locked(spoiler); }
static void raise_after_target(void) { target(), operations[0](); }
static void spoil_once_raised(void) { operations[1](), spoiler(); }

// A thread of the library's makes no watched call, and only passes the order on.
static void target_under_relay(void) {
    pthread_mutex_lock(&relay);
    target();
    pthread_mutex_unlock(&relay);
}
static void touch_relay(void) {
    pthread_mutex_lock(&relay);
    pthread_mutex_unlock(&relay);
}
static void spoil_after_relay(void) { await_count(&step, 3), locked_spoiler(); }

static void *first_thread(void *work) {
    await_start();
    ((callback)work)();
    pass();
    return NULL;
}

static void *second_thread(void *work) {
    await_target();
    ((callback)work)();
    return NULL;
}

// Without `first`, a thread of the library's takes that turn.
static void in_turn(callback first, callback second) {
    pthread_t threads[2];
    if (first)
        pthread_create(&threads[0], NULL, first_thread, first);
    pthread_create(&threads[1], NULL, second_thread, second);
    if (cell == cells)
        pause_for_monitor();
    pass();
    if (first)
        pthread_join(threads[0], NULL);
    pthread_join(threads[1], NULL);
}

int main(int count, char **arguments) {
    const char *way = arguments[1];
    if (strcmp(way, "channel") == 0) {
        in_turn(send_after_target, spoil_after_receiving);
    } else if (strcmp(way, "mutex") == 0) {
        in_turn(locked_target, locked_spoiler);
    } else if (strcmp(way, "table") == 0) {
        operations = mailbox_operations();
        in_turn(raise_after_target, spoil_once_raised);
    } else if (strcmp(way, "thread") == 0) {
        mailbox_spawn(await_start, target, pass_and_stay);
        in_turn(NULL, locked_spoiler);
    } else if (strcmp(way, "relay") == 0) {
        mailbox_spawn(await_target, touch_relay, pass_and_stay);
        in_turn(target_under_relay, spoil_after_relay);
    }
    if (count > 2) {
        cell = &cells[1];
        __atomic_store_n(&step, 0, __ATOMIC_SEQ_CST);
        in_turn(target, spoiler);
    }
    return 0;
}
