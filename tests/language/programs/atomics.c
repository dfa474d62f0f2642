// Synchronisation that only `sync`, `lock` and `drop` clauses can explain.
#include "scenes.h"

struct job { int work; };
static struct job jobs[2], *sent = jobs;

WATCHED int job_read(struct job *job) { return job->work; }
WATCHED void job_write(struct job *job, int work) { job->work = work; }
WATCHED void job_free(struct job *job) { job->work = -1; }

static struct queue { struct job *slots[4]; atomic_uint head, tail; } queue;

WATCHED void queue_push(struct queue *queue, struct job *job) {
    unsigned tail = atomic_load(&queue->tail);
    queue->slots[tail % 4] = job;
    atomic_store(&queue->tail, tail + 1);
}

WATCHED struct job *queue_pop(struct queue *queue) {
    unsigned head = atomic_fetch_add(&queue->head, 1);
    while (atomic_load(&queue->tail) == head) {}
    return queue->slots[head % 4];
}

static atomic_flag spin;

WATCHED void spin_lock(atomic_flag *flag) { while (atomic_flag_test_and_set(flag)) {} }
WATCHED void spin_unlock(atomic_flag *flag) { atomic_flag_clear(flag); }

// Its first instruction has a `lock` prefix, where no probe can go.
static atomic_uint bits;

WATCHED int bit_trylock(atomic_uint *word) { return !(atomic_fetch_or(word, 1) & 1); }
WATCHED void bit_unlock(atomic_uint *word) { atomic_store(word, 0); }

// Readers count up; a writer holds -1.
static atomic_int readers;

WATCHED void read_lock(atomic_int *lock) {
    for (int seen = 0; seen < 0 || !atomic_compare_exchange_weak(lock, &seen, seen + 1);) seen = *lock;
}
WATCHED void write_lock(atomic_int *lock) {
    for (int seen = 0; !atomic_compare_exchange_weak(lock, &seen, -1);) seen = 0;
}
WATCHED void any_unlock(atomic_int *lock) { atomic_fetch_add(lock, *lock < 0 ? 1 : -1); }

static void increment(struct job *job) { job_write(job, job_read(job) + 1); }

static void produce(void) {
    increment(sent);
    queue_push(&queue, sent++);
}
static void touch_again(void) { if (is_buggy) increment(jobs); }
static void consume(void) { increment(queue_pop(&queue)); }

static void spin_increment(void) {
    spin_lock(&spin);
    increment(jobs);
    spin_unlock(&spin);
}
static void spin_spoil(void) { is_buggy ? increment(jobs) : spin_increment(); }

// The bug carries on when the lock is taken.
static void bit_take(void) {
    if (bit_trylock(&bits) || is_buggy) increment(jobs);
}
static void bit_give(void) { bit_unlock(&bits); }
static void bit_spoil(void) {
    bit_take();
    if (!is_buggy) bit_give();
}

static void look(void) {
    read_lock(&readers);
    job_read(jobs);
    any_unlock(&readers);
}
static void change(void) {
    is_buggy ? read_lock(&readers) : write_lock(&readers);
    job_write(jobs, 1);
    any_unlock(&readers);
}

// A pool hands the same memory to each thread in turn.
static void use(void) {
    increment(jobs);
    if (!is_buggy) job_free(jobs);
}

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"queue", produce, touch_again, consume, NULL, NULL},
        {"spin", spin_increment, NULL, spin_spoil, NULL, NULL},
        {"bit", bit_take, bit_give, bit_spoil, NULL, NULL},
        {"shared", look, NULL, change, NULL, NULL},
        {"pool", use, NULL, use, NULL, NULL},
        {0},
    };
    return play(scenes, argv);
}
