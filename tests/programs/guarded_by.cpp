// Calls under the C++ library's shared and timed mutexes. The arguments are a way to lock, and
// `bug` or `twin`.
#include "harness.h"
#include <map>
#include <mutex>
#include <shared_mutex>
#include <string>
#include <thread>

std::shared_mutex table_lock;
std::shared_timed_mutex log_lock;
std::timed_mutex queue_lock;
std::recursive_timed_mutex tree_lock;

static thread_local volatile int calls;
static bool is_buggy;
#define GUARDED(name) extern "C" API void name() { calls++; asm volatile("# " #name); }
GUARDED(write_table)
GUARDED(read_table)
GUARDED(write_log)
GUARDED(write_queue)
GUARDED(write_tree)

// The bug lets go too soon.
template <class Hold> static void under(Hold held, void (*call)()) {
    expect(held.owns_lock());
    if (is_buggy)
        held.unlock();
    call();
}

// The bug writes with a reader's hold.
static void write_as_reader() {
    if (!is_buggy)
        return under(std::unique_lock(table_lock), write_table);
    std::shared_lock held(table_lock);
    write_table();
}

// The bug carries on after an attempt that failed.
static void after_failure() {
    std::unique_lock held(table_lock);
    std::thread([] {
        expect(!table_lock.try_lock());
        if (is_buggy)
            write_table();
    }).join();
    write_table();
}

// Another thread's failed attempt takes the mutex inside the lock, which proves nothing.
static void held_before_attaching() {
    std::unique_lock held(log_lock);
    pause_for_monitor();
    std::thread([] { expect(!log_lock.try_lock_for(std::chrono::milliseconds(1))); }).join();
    write_log();
}

static void nested() {
    std::unique_lock outer(tree_lock);
    { std::unique_lock inner(tree_lock); }
    under(std::move(outer), write_tree);
}

int main(int, char **arguments) {
    const std::map<std::string, void (*)()> ways = {
        {"exclusive", [] { under(std::unique_lock(table_lock), write_table); }},
        {"shared", [] { under(std::shared_lock(table_lock), read_table); }},
        {"try_shared", [] { under(std::shared_lock(table_lock, std::try_to_lock), read_table); }},
        {"reader", write_as_reader},
        {"failed", after_failure},
        {"shared_timed", [] { under(std::unique_lock(log_lock), write_log); }},
        {"timed", [] { under(std::unique_lock(queue_lock, std::try_to_lock), write_queue); }},
        {"recursive", nested},
        {"held_before", held_before_attaching},
        {"deadline", [] { under(std::unique_lock(log_lock, std::chrono::seconds(600)), write_log); }},
    };
    is_buggy = strcmp(arguments[2], "bug") == 0;
    std::thread(ways.at(arguments[1])).join();
    return play.wrong;
}
