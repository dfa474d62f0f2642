// Keeps `g_slice_free1` busy, which `g_hash_table_unref` ends by jumping to. With -DTABLES it
// then makes and frees a few hash tables.
#include <glib.h>
#include <pthread.h>

int main(int count, char **arguments) {
    (void)arguments;
    // Like most real programs it can unwind, which rules out uretprobes.
    if (count > 5)
        pthread_exit(NULL);
    for (int round = 0; round < 1000; round++)
        g_slice_free1(32, g_slice_alloc(32));
#ifdef TABLES
    for (int round = 0; round < 3; round++)
        g_hash_table_unref(g_hash_table_new(NULL, NULL));
#endif
    return 0;
}
