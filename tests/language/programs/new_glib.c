// With -DLIBRARY, a stand-in for the parts of GLib 2.80 that this needs. Without, two threads on a
// table that a pointer's bit protects.
#include <stdint.h>

#include "scenes.h"

void g_pointer_bit_lock(void *address, int bit), g_pointer_bit_unlock(void *address, int bit);
void g_pointer_bit_lock_and_get(void *address, unsigned bit, uintptr_t *pointer);
void g_pointer_bit_unlock_and_set(void *address, unsigned bit, void *pointer, uintptr_t kept);
int g_hash_table_add(void *table, void *key), g_hash_table_contains(void *table, void *key);

#ifdef LIBRARY
WATCHED void g_pointer_bit_lock_and_get(void *address, unsigned bit, uintptr_t *pointer) {
    uintptr_t mask = (uintptr_t)1 << bit, before;
    if (bit >= 32) abort();
    while ((before = atomic_fetch_or((atomic_uintptr_t *)address, mask)) & mask) sched_yield();
    if (pointer) *pointer = before | mask;
}

// As in GLib, the older function is now a call of the newer.
WATCHED void g_pointer_bit_lock(void *address, int bit) { g_pointer_bit_lock_and_get(address, bit, NULL); }

WATCHED void g_pointer_bit_unlock(void *address, int bit) {
    if (bit >= 32) abort();
    atomic_fetch_and((atomic_uintptr_t *)address, ~((uintptr_t)1 << bit));
}

WATCHED void g_pointer_bit_unlock_and_set(void *address, unsigned bit, void *pointer, uintptr_t kept) {
    if (bit >= 32) abort();
    uintptr_t old = atomic_load((atomic_uintptr_t *)address) & kept;
    atomic_store((atomic_uintptr_t *)address, (((uintptr_t)pointer & ~kept) | old) & ~((uintptr_t)1 << bit));
}

WATCHED int g_hash_table_add(void *table, void *key) { return (*(void **)table = key) != NULL; }
WATCHED int g_hash_table_contains(void *table, void *key) { return *(void **)table == key; }
#else
static void *table, *word;

static void add(void) { g_hash_table_add(&table, &table); }
static void look_up(void) { CHECK(g_hash_table_contains(&table, &table)); }

// The bug looks up under another bit.
static void add_new(void) { g_pointer_bit_lock_and_get(&word, 0, NULL), add(), g_pointer_bit_unlock_and_set(&word, 0, &table, 0); }
static void add_old(void) { g_pointer_bit_lock(&word, 0), add(), g_pointer_bit_unlock(&word, 0); }
static void look_up_old(void) { g_pointer_bit_lock(&word, is_buggy), look_up(), g_pointer_bit_unlock(&word, is_buggy); }
static void look_up_new(void) {
    uintptr_t pointer;
    g_pointer_bit_lock_and_get(&word, is_buggy, &pointer), look_up();
    g_pointer_bit_unlock_and_set(&word, is_buggy, (void *)pointer, 0);
}

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"new", add_new, NULL, look_up_new, NULL, NULL},
        {"new-then-old", add_new, NULL, look_up_old, NULL, NULL},
        {"old-then-new", add_old, NULL, look_up_new, NULL, NULL},
        {0},
    };
    return play(scenes, argv);
}
#endif
