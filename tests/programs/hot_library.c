// Calls into Debian's libraries in the ways that real programs do. Each line of input names a scene,
// and the answer is a count of the scenes played.
#include "harness.h"
#include <glib.h>
#include <sqlite3.h>
#include <sys/stat.h>
#define SQLITE_CORE
#include <sqlite3ext.h>

enum { CALLS = 500 };

static sqlite3 *db;
static sqlite3_stmt *insert;
// SQLite's table of its own functions, which it hands to extensions.
static const sqlite3_api_routines *table;

static int keep_table(sqlite3 *opened, char **error, const sqlite3_api_routines *routines) {
    (void)opened, (void)error;
    table = routines;
    return SQLITE_OK;
}

static void add_row(void) {
    sqlite3_step(insert);
    sqlite3_reset(insert);
}

API sqlite3_int64 by_tail_call(sqlite3 *connection) { return sqlite3_last_insert_rowid(connection); }

static sqlite3_int64 row_id(char way) {
#ifdef OWN_POINTER
    static sqlite3_int64 (*volatile pointer)(sqlite3 *) = sqlite3_last_insert_rowid;
    if (way == 'p')
        return pointer(db) + 1;
#endif
    if (way == 't')
        return table->last_insert_rowid(db) + 1;
    return (way == 'j' ? by_tail_call(db) : sqlite3_last_insert_rowid(db)) + 1;
}

static void *add_other_row(void *unused) {
    expect(sqlite3_exec(db, "INSERT INTO t VALUES (2)", NULL, NULL, NULL) == SQLITE_OK);
    return unused;
}

// The correct twin asks for its row before the other thread adds one.
static void race(char way) {
    pthread_t other;
    add_row();
    if (IS_FIXED)
        expect(row_id(way) > 1);
    pthread_create(&other, NULL, add_other_row, NULL);
    pthread_join(other, NULL);
    if (!IS_FIXED)
        expect(row_id(way) > 1);
}

static void use_others(GHashTable *map) {
    char words[] = "a b";
    if (umask(umask(0)) != 0 || !strtok(words, " ") || !strtok(NULL, " ") || !getenv("WAIT"))
        abort();
    if (!g_hash_table_lookup(map, map) || g_hash_table_size(map) != 1)
        abort();
}

int main(void) {
    char scene[16], way;
    sqlite3_auto_extension((void (*)(void))keep_table);
    sqlite3_open(":memory:", &db);
    sqlite3_exec(db, "CREATE TABLE t (x)", NULL, NULL, NULL);
    sqlite3_prepare_v2(db, "INSERT INTO t VALUES (1)", -1, &insert, NULL);
    GHashTable *map = g_hash_table_new(NULL, NULL);
    g_hash_table_add(map, map);
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts("ready");
    for (int played = 1; scanf("%15s %c", scene, &way) == 2; played++) {
        if (strcmp(scene, "race") == 0)
            race(way);
        for (int call = 0; call < CALLS && strcmp(scene, "rows") == 0; call++) {
            add_row();
            expect(row_id(way) > 1);
        }
        for (int call = 0; call < CALLS && strcmp(scene, "others") == 0; call++)
            use_others(map);
        printf("played %d.\n", played);
    }
    return play.wrong;
}
