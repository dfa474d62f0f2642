// Two threads on GHashTables, with each of GLib's ways to synchronise.
#include <glib.h>

#include "scenes.h"

static GHashTable *table;
static GMutex mutex;
static GCond condition;
static GRecMutex recursive;
static GRWLock rw;
static gpointer bits;
static GAsyncQueue *queue;

static void insert(void) { g_hash_table_insert(table, &table, &table); }
static void lookup(void) { CHECK(g_hash_table_lookup(table, &table)); }

static void lock(void) { g_mutex_lock(&mutex); }
static void try_lock(void) { CHECK(g_mutex_trylock(&mutex)); }
static void unlock(void) { g_mutex_unlock(&mutex); }
static void rec_lock(void) { g_rec_mutex_lock(&recursive), CHECK(g_rec_mutex_trylock(&recursive)); }
static void rec_unlock(void) { g_rec_mutex_unlock(&recursive), g_rec_mutex_unlock(&recursive); }

static void write_locked(void) {
    (is_buggy ? g_rw_lock_reader_lock : g_rw_lock_writer_lock)(&rw);
    insert();
    (is_buggy ? g_rw_lock_reader_unlock : g_rw_lock_writer_unlock)(&rw);
}
static void read_locked(void) { g_rw_lock_reader_lock(&rw), lookup(), g_rw_lock_reader_unlock(&rw); }

static void insert_under_bit(void) { g_pointer_bit_lock(&bits, 0), insert(), g_pointer_bit_unlock(&bits, 0); }
static void lookup_under_bit(void) {
    CHECK(g_pointer_bit_trylock(&bits, (gint)is_buggy)), lookup(), g_pointer_bit_unlock(&bits, (gint)is_buggy);
}

// The other thread inserts while this one waits with the mutex let go.
static void *insert_and_signal(void *is_done) {
    lock(), insert(), *(int *)is_done = 1, g_cond_signal(&condition), unlock();
    return NULL;
}
static void wait_for_insert(void) {
    int is_done = 0;
    lock();
    GThread *thread = g_thread_new("inserter", insert_and_signal, &is_done);
    insert();
    while (!is_done) g_cond_wait(&condition, &mutex);
    lookup();
    unlock();
    g_thread_join(thread);
}
static void lookup_after_wait(void) { is_buggy ? lookup() : (lock(), lookup(), unlock()); }

// The bug reads the table after receiving an earlier item, so only the queue's own mutex
// would seem to order the threads.
static void send(void) {
    table = g_hash_table_new(NULL, NULL);
    if (is_buggy) g_async_queue_push(queue, &queue);
    insert();
    g_async_queue_push(queue, table);
}
static void receive(void) {
    gpointer item = g_async_queue_pop(queue);
    g_hash_table_size(is_buggy ? table : item);
}

// An extra reference keeps the address the same, as an allocator that reuses it would.
static void use_and_unref(void) {
    g_hash_table_ref(table);
    insert();
    if (!is_buggy) g_hash_table_unref(table);
}

// An iteration only reads, until it changes the entry that it is at.
static void iterate(void (*change)(GHashTableIter *)) {
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, table);
    while (g_hash_table_iter_next(&iterator, NULL, NULL))
        if (is_buggy) change(&iterator);
}
static void replace_value(GHashTableIter *iterator) { g_hash_table_iter_replace(iterator, NULL); }
static void remove_each(void) { iterate(g_hash_table_iter_remove); }
static void steal_each(void) { iterate(g_hash_table_iter_steal); }
static void replace_each(void) { iterate(replace_value); }
static void count(void) { g_hash_table_size(table); }

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"mutex", insert, NULL, lookup, lock, unlock},
        {"trylock", insert, NULL, lookup, try_lock, unlock},
        {"recursive", insert, NULL, lookup, rec_lock, rec_unlock},
        {"rwlock", write_locked, NULL, read_locked, NULL, NULL},
        {"bit", insert_under_bit, NULL, lookup_under_bit, NULL, NULL},
        {"condition", wait_for_insert, NULL, lookup_after_wait, NULL, NULL},
        {"queue", send, NULL, receive, NULL, NULL},
        {"unref", use_and_unref, NULL, use_and_unref, NULL, NULL},
        {"iter-remove", remove_each, NULL, count, NULL, NULL},
        {"iter-steal", steal_each, NULL, count, NULL, NULL},
        {"iter-replace", replace_each, NULL, count, NULL, NULL},
        {0},
    };
    table = g_hash_table_new(NULL, NULL);
    g_hash_table_add(table, &queue);
    queue = g_async_queue_new();
    return play(scenes, argv);
}
