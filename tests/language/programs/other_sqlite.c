// A stand-in for a build of SQLite whose statements have another layout, and two threads on it.
// With -DLIBRARY it is the library. With -DOPAQUE too, sqlite3_sql does not show where the text is.
struct statement {
    long *connection;
    const char *decoy[40], *text;
};

#ifdef LIBRARY
#ifdef OPAQUE
static volatile int distance = 40;
const char *sqlite3_sql(struct statement *statement) { return *(statement->decoy + distance); }
#else
const char *sqlite3_sql(struct statement *statement) { return statement ? statement->text : 0; }
#endif

int sqlite3_step(struct statement *statement) {
    *statement->connection += statement->text[0] == 'I';
    return 101;
}

long sqlite3_last_insert_rowid(long *connection) { return *connection; }
#else
#include "scenes.h"

int sqlite3_step(struct statement *);
long sqlite3_last_insert_rowid(long *);

static long connection;

static void step(const char *text) {
    struct statement statement = {&connection, {[0 ... 39] = "INSERT"}, text};
    CHECK(sqlite3_step(&statement) == 101);
}
static void insert(void) { step("INSERT"); }
static void insert_or_select(void) { step(is_buggy ? "INSERT" : "SELECT"); }
static void rowid(void) { CHECK(sqlite3_last_insert_rowid(&connection) > 0); }

int main(int, char **argv) {
    static const struct scene scenes[] = {{"rowid", insert, rowid, insert_or_select, NULL, NULL}, {0}};
    return play(scenes, argv);
}
#endif
