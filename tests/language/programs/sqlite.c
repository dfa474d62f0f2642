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

static void run(const char *sql) { CHECK(sqlite3_exec(db, sql, NULL, NULL, NULL) == SQLITE_OK); }
static void step_through(const char *sql) {
    sqlite3_stmt *statement;
    CHECK(sqlite3_prepare_v2(db, sql, -1, &statement, NULL) == SQLITE_OK);
    while (sqlite3_step(statement) == SQLITE_ROW) continue;
    CHECK(sqlite3_finalize(statement) == SQLITE_OK);
}

// More than a probe copies.
#define PAD_64 "                                                                "
#define PADDING PAD_64 PAD_64 PAD_64 PAD_64 PAD_64

static void read_only(void) {
    static const char *const texts[] = {
        "SELECT * FROM orders",
        "\n  /* insert */ select replace('insert', 'i', ';') from orders where 0",
        "WITH ids AS (SELECT id FROM orders) SELECT * FROM ids",
        "SELECT 1" PADDING,
        "BEGIN",
        "COMMIT",
    };
    for (size_t index = 0; index < sizeof texts / sizeof *texts; index++) run(texts[index]);
    for (size_t index = 0; index < sizeof texts / sizeof *texts; index++) step_through(texts[index]);
}
static void update(void) { step_through("UPDATE orders SET id = id WHERE 0"); }
static void insert_in_script(void) { run("BEGIN;" PADDING "insert into orders default values; COMMIT"); }
static void insert_at_length(void) {
    step_through("WITH one AS (SELECT NULL) REPLACE INTO orders SELECT * FROM one" PADDING);
}
static void insert_and_commit(void) { run("BEGIN"), exec(), run("COMMIT"); }
static void own_rowid(void) { CHECK(sqlite3_last_insert_rowid(db) == 1); }
static void own_outcome(void) { own_rowid(), CHECK(sqlite3_changes(db) == 1); }
// As a wrapper does, which asks after every statement.
static void ask(void) { sqlite3_last_insert_rowid(db), sqlite3_changes(db); }
static void select_and_ask(void) { lock(), step_through("SELECT 1"), ask(), unlock(); }
static void exec_and_ask(void) { lock(), exec(), ask(), unlock(); }
static void exec_locked(void) { lock(), exec(), unlock(); }

static sqlite3_stmt *query;
static void prepare_and_fail(void) {
    CHECK(sqlite3_prepare_v2(db, "SELECT ?", -1, &query, NULL) == SQLITE_OK);
    fail();
}
static void start_and_fail(void) { prepare_and_fail(), CHECK(sqlite3_step(query) == SQLITE_ROW), fail(); }
static void reset(void) { CHECK(sqlite3_reset(query) == SQLITE_OK); }
static void finalize(void) { CHECK(sqlite3_finalize(query) == SQLITE_OK); }
static void bind(void) { CHECK(sqlite3_bind_int(query, 1, 1) == SQLITE_OK); }
static void count_parameters(void) { CHECK(sqlite3_bind_parameter_count(query) == 1); }
static void own_message(void) { CHECK(strstr(sqlite3_errmsg(db), "syntax")); }

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"exec", exec, rowid, exec, lock, unlock},
        {"step", step, rowid, step, lock, unlock},
        {"changes", step, changes, delete_none, lock, unlock},
        {"error", fail, message, step, lock, unlock},
        {"select", exec, own_outcome, read_only, NULL, NULL},
        {"update", exec, own_rowid, update, NULL, NULL},
        {"unasked", exec_locked, select_and_ask, exec_and_ask, NULL, NULL},
        {"script", exec, rowid, insert_in_script, lock, unlock},
        {"long", insert_at_length, rowid, insert_at_length, lock, unlock},
        {"commit", insert_and_commit, rowid, exec, lock, unlock},
        {"reset", start_and_fail, message, reset, lock, unlock},
        {"finalize", start_and_fail, message, finalize, lock, unlock},
        {"bind", prepare_and_fail, message, bind, lock, unlock},
        {"parameters", prepare_and_fail, own_message, count_parameters, NULL, NULL},
        {0},
    };
    CHECK(sqlite3_open(":memory:", &db) == SQLITE_OK);
    CHECK(sqlite3_exec(db, "CREATE TABLE orders (id INTEGER PRIMARY KEY)", NULL, NULL, NULL) == SQLITE_OK);
    return play(scenes, argv) || sqlite3_close_v2(db);
}
