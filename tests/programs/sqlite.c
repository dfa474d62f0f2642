// Two threads share a connection. One inserts a row and asks for its id, and gets the other's.
#include "harness.h"
#include <sqlite3.h>

static sqlite3 *db;

static void add_order(void) {
    if (IS_FIXED)
        sqlite3_mutex_enter(sqlite3_db_mutex(db));
    sqlite3_exec(db, "INSERT INTO orders VALUES (1)", NULL, NULL, NULL); // first
    let_spoiler_in();
    sqlite3_int64 id = sqlite3_last_insert_rowid(db); // last
    if (IS_FIXED)
        sqlite3_mutex_leave(sqlite3_db_mutex(db));
    expect(id % 2 == 1);
}

static void add_refund(void) {
    int status = sqlite3_exec(db, "INSERT INTO orders VALUES (-1)", NULL, NULL, NULL); // spoiler
    expect(status == SQLITE_OK);
}

int main(void) {
    sqlite3_open_v2(":memory:", &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_FULLMUTEX, NULL);
    sqlite3_exec(db, "CREATE TABLE orders (amount)", NULL, NULL, NULL);
    return perform(add_order, add_refund);
}
