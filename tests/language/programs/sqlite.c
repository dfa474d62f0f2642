// Two threads on one SQLite connection.
#include <sqlite3.h>

#include "scenes.h"

static sqlite3 *db;
static const char INSERT[] = "INSERT INTO orders DEFAULT VALUES";

static void lock(void) { sqlite3_mutex_enter(sqlite3_db_mutex(db)); }
static void unlock(void) { sqlite3_mutex_leave(sqlite3_db_mutex(db)); }

static void exec(void) { CHECK(sqlite3_exec(db, INSERT, NULL, NULL, NULL) == SQLITE_OK); }
static void step(void) {
    sqlite3_stmt *statement;
    CHECK(sqlite3_prepare_v2(db, INSERT, -1, &statement, NULL) == SQLITE_OK);
    CHECK(*(sqlite3 **)statement == sqlite3_db_handle(statement));
    CHECK(sqlite3_step(statement) == SQLITE_DONE);
    sqlite3_finalize(statement);
}
static void fail(void) { CHECK(sqlite3_exec(db, "NONSENSE", NULL, NULL, NULL) == SQLITE_ERROR); }

// Each bug really gives the wrong answer.
static void rowid(void) { CHECK(sqlite3_last_insert_rowid(db) % 2 == !is_buggy); }
static void delete_none(void) { CHECK(sqlite3_exec(db, "DELETE FROM orders WHERE 0", NULL, NULL, NULL) == SQLITE_OK); }
static void changes(void) { CHECK(sqlite3_changes(db) == !is_buggy); }
static void message(void) { CHECK((strstr(sqlite3_errmsg(db), "syntax") == NULL) == is_buggy); }

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"exec", exec, rowid, exec, lock, unlock},
        {"step", step, rowid, step, lock, unlock},
        {"changes", step, changes, delete_none, lock, unlock},
        {"error", fail, message, step, lock, unlock},
        {0},
    };
    CHECK(sqlite3_open(":memory:", &db) == SQLITE_OK);
    CHECK(sqlite3_exec(db, "CREATE TABLE orders (id INTEGER PRIMARY KEY)", NULL, NULL, NULL) == SQLITE_OK);
    return play(scenes, argv) || sqlite3_close(db);
}
