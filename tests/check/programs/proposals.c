/* One module for each rule of `infer`. A comment gives each clause that must be proposed, and
 * every other pair is a twin that must not be. */
#include "../benchmarks/bench.h"

struct box { long value, limit, *items; };
static long items[8];
static struct box box = { 0, 5, items }, spare;
MUTEX(mutex);
volatile long choice, sink;

#define READER(name) API long name(struct box *box) { return box->value; }
#define WRITER(name) API void name(struct box *box, long value) { box->value = value; }
#define MODULE(name) READER(name##_get) WRITER(name##_set)
/* Runs the code under the lock, in two places. */
#define TWICE(name, ...) \
    API void name##_here(long key) { LOCK(&mutex); __VA_ARGS__; UNLOCK(&mutex); (void)key; } \
    API void name##_there(long key) { LOCK(&mutex); __VA_ARGS__; UNLOCK(&mutex); sink = key; }

/* The later call must depend on the earlier. */

/* proposed: product_get(X) product_set(X) <- product_set(X) */
MODULE(product) TWICE(product, product_set(&box, product_get(&box) * 77 | key))
/* proposed: branch_get(X) branch_set(X) <- branch_set(X) */
MODULE(branch) TWICE(branch, if (branch_get(&box) > choice) branch_set(&box, 0))
/* proposed: either_get(X) either_set(X) <- either_set(X) */
MODULE(either) TWICE(either, if (!either_get(&box) || choice) either_set(&box, 1))
/* proposed: drain_get(X) drain_set(X) <- drain_set(X) */
MODULE(drain) TWICE(drain, while (drain_get(&box)) drain_set(&box, choice))
/* proposed: output_get(X) output_set(X) <- output_set(X) */
API void output_get(struct box *box, long *value) { *value = box->value; }
WRITER(output_set) TWICE(output, long value; output_get(&box, &value); output_set(&box, value + 1))

MODULE(apart) TWICE(apart, sink = apart_get(&box); apart_set(&box, choice))
MODULE(joined) TWICE(joined, if (joined_get(&box)) puts("some"); joined_set(&box, 0))
MODULE(asserted) TWICE(asserted, if (asserted_get(&box)) abort(); asserted_set(&box, 0))
MODULE(awaited) TWICE(awaited, while (awaited_get(&box)) sink++; awaited_set(&box, 0))

/* Both must work on one object in memory, which another thread can reach. */

/* proposed: second_get(_, X) second_set(_, X) <- second_set(_, X) */
API long second_get(long scale, struct box *box) { return box->value * scale; }
API void second_set(long value, struct box *box) { box->value = value; }
TWICE(second, second_set(second_get(3, &box), &box))
/* proposed: real_get(X) real_set(_, X) <- real_set(_, X) */
API double real_get(struct box *box) { return box->value; }
API void real_set(double scale, struct box *box) { box->value = scale; }
TWICE(real, if (real_get(&box) > 1) real_set(0.5, &box))

/* Functions of a number alone, even where one's result goes to the other. */
API long pure_get(long code) { return code & 3; }
API long pure_set(long code, long bits) { return code | bits; }
TWICE(pure, sink = pure_set(key, pure_get(key)))
/* An index is no object. */
static char bytes[8];
API long number_get(long index) { return items[index] + bytes[index]; }
API void number_set(long index, long value) { items[index] = bytes[index] = value; }
TWICE(number, number_set(key, number_get(key) + 1))
MODULE(two) TWICE(two, two_set(&spare, two_get(&box)))
MODULE(local) TWICE(local, struct box own = { .value = key }; local_set(&own, local_get(&own) + 1))

/* One of them must write to it. */

/* proposed: nested_get(X) nested_grow(X) <- nested_grow(X) */
READER(nested_get) WRITER(inner_store)
API void nested_grow(struct box *box, long value) { inner_store(box, value + 1); }
TWICE(nested, nested_grow(&box, nested_get(&box)))
/* proposed: table_has(X, K) table_add(X, K) <- table_add(X, K) */
API long table_has(struct box *box, long key) { return box->items[key]; }
API void table_add(struct box *box, long key) { box->items[key] = 1; }
TWICE(table, if (!table_has(&box, key)) table_add(&box, key))
/* proposed: job_run(X) job_error(X) <- job_run(X) */
API long job_run(struct box *box) { return box->value = choice; }
READER(job_error) TWICE(job, if (job_run(&box)) sink = job_error(&box))

/* Its name says that it writes, and its code that it does not. */
READER(idle_get) API void idle_set(struct box *box, long value) { sink = box->value + value; }
TWICE(idle, idle_set(&box, idle_get(&box)))

/* The spoilers are those that write what the first call read. */

/* proposed: door_is_open(X) door_enter(X) <- door_shut(X) */
API long door_is_open(struct box *box) { return box->limit; }
API void door_shut(struct box *box) { box->limit = 0; }
WRITER(door_enter) WRITER(door_paint)
TWICE(door, if (door_is_open(&box)) door_enter(&box, 1))
API void door_tend(void) { door_paint(&box, 2); door_shut(&box); }

/* Nothing changes the limit. */
API long fixed_limit(struct box *box) { return box->limit; }
WRITER(fixed_set) TWICE(fixed, fixed_set(&box, fixed_limit(&box)))

/* The lock must be held throughout, and one place is enough only if it is the object's own. */

struct safe { long tag; pthread_mutex_t lock; struct box box; };
/* proposed: owned_get(X) owned_set(X) <- owned_set(X) */
MODULE(owned)
API void owned(struct safe *safe) { LOCKED(&safe->lock, owned_set(&safe->box, owned_get(&safe->box) + 1)); }

MODULE(chance)
API void chance(struct box *box) { LOCKED(&mutex, chance_set(box, chance_get(box) + 1)); }
MODULE(split) TWICE(split, key = split_get(&box); UNLOCK(&mutex); LOCK(&mutex); split_set(&box, key))

/* This lock's address is not traced, so it goes by the call that takes it. */
static pthread_mutex_t stripes[4];
API void stripe_enter(long key) { LOCK(&stripes[key & 3]); }
API void stripe_leave(long key) { UNLOCK(&stripes[key & 3]); }
/* proposed: striped_get(X) striped_set(X) <- striped_set(X) */
MODULE(striped)
#define STRIPED(step) stripe_enter(key); striped_set(&box, striped_get(&box) + step); stripe_leave(key)
API void striped_up(long key) { STRIPED(1); }
API void striped_down(long key) { STRIPED(-1); }

/* Only a `lock` clause shows that this is a lock. */
static long gate;
API void gate_enter(long *word) { while (__sync_lock_test_and_set(word, 1)) {} }
API void gate_leave(long *word) { __sync_lock_release(word); }
MODULE(gated)
API void gated(void) { gate_enter(&gate); gated_set(&box, gated_get(&box) + 1); gate_leave(&gate); }

/* With no -c, the shipped pack shows that this is one. */
API void g_mutex_lock(long *word) { while (__sync_lock_test_and_set(word, 1)) {} }
API void g_mutex_unlock(long *word) { __sync_lock_release(word); }
/* proposed: packed_get(X) packed_set(X) <- packed_set(X) */
MODULE(packed)
API void packed(void) { g_mutex_lock(&gate); packed_set(&box, packed_get(&box) + 1); g_mutex_unlock(&gate); }

int main(void) {}
