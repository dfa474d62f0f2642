// Two threads on one LevelDB database, or with -DROCKSDB on a RocksDB one, through the C++ API.
// The arguments are a scene's name, and `bug` or `twin`.
#include <atomic>
#include <cstdlib>
#include <filesystem>
#include <mutex>
#include <string>
#include <thread>

#ifdef ROCKSDB
#include <rocksdb/db.h>
namespace store = rocksdb;
#else
#include <leveldb/db.h>
#include <leveldb/write_batch.h>
namespace store = leveldb;
#endif

static store::DB *db;
static store::WriteBatch batch;
static std::mutex mutex;
static std::atomic<int> turn;
static bool is_buggy, is_batch;

static void check(const store::Status &status) {
    if (!status.ok()) std::abort();
}

static void await_turn(int wanted) {
    while (turn < wanted) std::this_thread::yield();
}

static std::unique_lock<std::mutex> hold() {
    return is_buggy ? std::unique_lock<std::mutex>() : std::unique_lock<std::mutex>(mutex);
}

static void add_one() {
    auto held = hold();
    std::string count;
    if (is_batch) batch.Put("count", "1");
    else check(db->Get({}, "count", &count));
    turn++;
    if (is_buggy) await_turn(2);
    if (!is_batch) check(db->Put({}, "count", count + "1"));
}

static void overwrite() {
    await_turn(1);
    auto held = hold();
    if (is_batch) batch.Delete("count");
    else check(db->Put({}, std::string("count"), "0"));
    turn++;
}

int main(int, char **argv) {
    is_batch = argv[1] == std::string("batch"), is_buggy = argv[2] == std::string("bug");
    char directory[] = "/tmp/key-value-XXXXXX";
    store::Options options;
    options.create_if_missing = true;
    check(store::DB::Open(options, mkdtemp(directory), &db));
    check(db->Put({}, "count", ""));
    std::thread first(add_one), second(overwrite);
    first.join(), second.join();
    delete db;
    std::filesystem::remove_all(directory);
}
