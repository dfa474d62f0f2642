// Two threads on one LevelDB database, or with -DROCKSDB on a RocksDB one, through the C API.
#include "library_scenes.h"

#include <ftw.h>

#ifdef ROCKSDB
#include <rocksdb/c.h>
#define DB(name) rocksdb_##name
#else
#include <leveldb/c.h>
#define DB(name) leveldb_##name
#endif

static DB(t) *db;
static DB(readoptions_t) *reading;
static DB(writeoptions_t) *writing;
static DB(writebatch_t) *batch;
static DB(iterator_t) *iterator;
static char *error;

// Keys and values are one byte long, and a key has no NUL after it.
static char get(char key) {
    char *value = DB(get)(db, reading, (char[]){key, 1}, 1, &(size_t){0}, &error);
    return value ? *value : 0;
}
static void put(char key, char value) { DB(put)(db, writing, (char[]){key, 2}, 1, &value, 1, &error); }

static char seen;
static void read_count(void) { seen = get('a'); }
// The bug really loses the other thread's write.
static void write_count(void) { put('a', seen + 1), CHECK(get('a') < 10 || !is_buggy); }
static void overwrite(void) { put('a', 10); }
static void erase(void) { DB(delete)(db, writing, "a", 1, &error); }
static void write_other_key(void) { put('b', 10); }
static void serve_later_requests(void) { get('c'), LOCKED(put('a', 1)); }
static void read_and_write(void) { LOCKED((read_count(), write_count())), read_count(); }
static void overwrite_locked(void) { LOCKED(overwrite()); }

static void add(void) { DB(writebatch_put)(batch, "a", 1, "1", 1); }
static void add_and_renew(void) {
    add();
    RENEW(batch, DB(writebatch_destroy), DB(writebatch_create)());
}
static void seek(void) { DB(iter_seek_to_first)(iterator), CHECK(!DB(iter_valid)(iterator)); }

static int remove_entry(const char *path, const struct stat *, int, struct FTW *) { return remove(path); }

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"update", read_count, write_count, overwrite, lock, unlock},
        {"delete", read_count, write_count, erase, lock, unlock},
        {"other-key", read_count, write_count, write_other_key, NULL, NULL},
        {"requests", read_and_write, serve_later_requests, overwrite_locked, NULL, NULL},
        {"batch", add, NULL, add, lock, unlock},
        {"renewed", add_and_renew, NULL, add_and_renew, NULL, NULL},
        {"iterator", seek, NULL, seek, lock, unlock},
        {0},
    };
    char directory[] = "/tmp/key-value-XXXXXX";
    DB(options_t) *options = DB(options_create)();
    DB(options_set_create_if_missing)(options, 1);
    CHECK(mkdtemp(directory) && (db = DB(open)(options, directory, &error)));
    reading = DB(readoptions_create)(), writing = DB(writeoptions_create)();
    batch = DB(writebatch_create)(), iterator = DB(create_iterator)(db, reading);
    CHECK(play(scenes, argv) == 0 && !error);
    DB(iter_destroy)(iterator), DB(close)(db);
    return nftw(directory, remove_entry, 4, FTW_DEPTH);
}
