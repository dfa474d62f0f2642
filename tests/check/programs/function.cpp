// Code that is reached only through a std::function.
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "cell.h"

FIX(static std::mutex outer;)
static cell cells[6];

#define UPDATE(at) (cell_set(at, cell_get(at) + 1), choice = 0)

API void plain() { UPDATE(&cells[0]); } // bug: update
API void call(const std::function<void()> &action) { action(); choice = 0; }

static std::function<void()> assigned, pointer, early;
static std::vector<std::function<void()>> queue;

static void work() {
    FIX(std::lock_guard<std::mutex> held(outer));
    call([] { UPDATE(&cells[1]); }); // bug: update
    assigned();
    pointer();
    for (auto &action : queue)
        action();
}

int main() {
    // Only the main thread runs this one, before the others start.
#ifdef _LIBCPP_VERSION
    // libc++ assigns through one buffer, where the closures of a signature cannot be told apart.
    std::function<void()> early = [] { UPDATE(&cells[2]); };
#else
    early = [] { UPDATE(&cells[2]); };
#endif
    call(early);
    assigned = [captured = &cells[3]] { UPDATE(captured); }; // bug: update
    pointer = plain;
    queue.push_back([] { UPDATE(&cells[4]); }); // bug: update
    std::thread one(work), other(work);
    one.join();
    other.join();
}
