/* A row id is safe under the connection's own mutex, and on a thread's own connection. */
#include <sqlite3.h>

#include "cell.h"

static sqlite3 *shared;

static void work(void) {
    sqlite3 *own;
    sqlite3_stmt *insert;
    sqlite3_open("rows.db", &own);
    sqlite3_prepare_v2(own, "INSERT INTO t VALUES (1)", -1, &insert, NULL);
    if (sqlite3_step(insert) == SQLITE_DONE)
        printf("%lld\n", sqlite3_last_insert_rowid(own));

    FIX(sqlite3_mutex_enter(sqlite3_db_mutex(shared)));
    if (sqlite3_exec(shared, "INSERT INTO t VALUES (2)", NULL, NULL, NULL) == SQLITE_OK)
        printf("%lld\n", sqlite3_last_insert_rowid(shared)); /* bug: sqlite3_rowid */
    FIX(sqlite3_mutex_leave(sqlite3_db_mutex(shared)));
}

static void *worker(void *unused) { work(); return unused; }

int main(void) {
    sqlite3_open("rows.db", &shared);
    RUN_BOTH(worker, worker, NULL);
}
