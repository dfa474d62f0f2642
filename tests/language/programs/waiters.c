// A worker that is already waiting when the monitor attaches, or that is cancelled as it waits. It
// touches the job only when that is its right. The bug touches it once more.
#include <unistd.h>

#include "scenes.h"

pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t statistics = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
atomic_int spin = 1;
static atomic_int queue, naps;
static int job, is_posted;
static const char *way;

static int is(const char *name) { return strcmp(way, name) == 0; }

// Its lock is an event, so the wait's end is not the thread's first.
static void nap(void) {
    pthread_mutex_lock(&statistics);
    pthread_mutex_unlock(&statistics);
    naps++;
    usleep(1000);
}

static void await_whole_nap(void) {
    for (int before = naps; naps < before + 2;) sched_yield();
}

WATCHED void touch(int *job) { ++*job; }
WATCHED void spin_lock(atomic_int *lock) { while (atomic_exchange(lock, 1)) nap(); }
WATCHED void spin_unlock(atomic_int *lock) { *lock = 0; }
WATCHED void push(atomic_int *queue) { *queue = 1; }
WATCHED void pop(atomic_int *queue) { while (!*queue) nap(); }
// With their addresses taken, they could get uretprobes, which miss a call that has begun.
void *const exported[] = {spin_lock, pop};

static void lock(void) {
    if (is("spin")) spin_lock(&spin);
    else if (!is("queue")) pthread_mutex_lock(&mutex);
}

static void unlock(void) {
    if (is("spin")) spin_unlock(&spin);
    else if (!is("queue")) pthread_mutex_unlock(&mutex);
}

static void finish(void *unused) {
    touch(&job);
    unlock();
    pass_turn();
    await_turn(3);
    if (is_buggy) touch(&job);
    (void)unused;
}

static void *work(void *unused) {
    if (is("spin") || is("queue")) {
        pass_turn();
        is("spin") ? spin_lock(&spin) : pop(&queue);
        finish(unused);
        return unused;
    }
    lock();
    pass_turn();
#ifdef CANCELLED
    pthread_cleanup_push(finish, unused);
    for (;;) pthread_cond_wait(&changed, &mutex);
    pthread_cleanup_pop(0);
#endif
    while (!is_posted) pthread_cond_wait(&changed, &mutex);
    finish(unused);
    return unused;
}

int main(int, char **argv) {
    way = argv[1];
    is_buggy = strcmp(argv[2], "bug") == 0;
    pthread_t worker;
    CHECK(pthread_create(&worker, NULL, work, NULL) == 0);
    await_turn(1);
    int polls = is("spin") || is("queue");
    polls ? await_whole_nap() : (lock(), unlock());
    CHECK(puts("waiting") > 0 && fflush(stdout) == 0);
    getchar();

    polls ? await_whole_nap() : lock();
#ifdef CANCELLED
    pthread_cancel(worker);
    // The worker sleeps on the mutex once it has begun to unwind.
    while (((volatile pthread_mutex_t *)&mutex)->__data.__lock != 2) sched_yield();
#endif
    touch(&job);
    is_posted = 1;
    is("queue") ? push(&queue) : (void)pthread_cond_signal(&changed);
    unlock();

    await_turn(2);
    lock();
    if (is_buggy || !is("queue")) touch(&job);
    unlock();
    pass_turn();
    return pthread_join(worker, NULL);
}
