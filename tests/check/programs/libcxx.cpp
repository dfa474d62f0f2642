// The locks and threads of libc++. Each cell has one of them to itself.
#include <chrono>
#include <condition_variable>
#include <future>
#include <mutex>
#include <shared_mutex>
#include <thread>

#include "cell.h"

static cell plain, nested, timed, shared, tried, waited, once, early, joined, awaited;
static std::mutex mutex;
static std::recursive_mutex recursive;
static std::timed_mutex timed_mutex;
static std::shared_mutex shared_mutex;
static std::condition_variable condition;
static std::once_flag flag;

#ifdef FIXED
using SharedGuard = std::unique_lock<std::shared_mutex>;
#else
using SharedGuard = std::shared_lock<std::shared_mutex>;
#endif

API void with_mutex() {
    FIX(std::lock_guard<std::mutex> guard(mutex));
    cell_set(&plain, cell_get(&plain) + 1); // bug: update
}

API void with_recursive_mutex() {
    FIX(std::lock_guard<std::recursive_mutex> outer(recursive));
    recursive.lock();
    long value = cell_get(&nested);
    recursive.unlock();
    cell_set(&nested, value + 1); // bug: update
}

API void with_timed_mutex() {
    if (!timed_mutex.try_lock_for(std::chrono::seconds(1)))
        return;
    long value = cell_get(&timed);
#ifndef FIXED
    timed_mutex.unlock();
    timed_mutex.lock();
#endif
    cell_set(&timed, value + 1); // bug: update
    timed_mutex.unlock();
}

API void with_shared_mutex() {
    SharedGuard guard(shared_mutex);
    cell_set(&shared, cell_get(&shared) + 1); // bug: update
}

API void with_attempt() {
    if (!mutex.try_lock()) {
        FIX(return);
        cell_set(&tried, cell_get(&tried) + 2); // bug: update
        return;
    }
    cell_get(&tried);
    FIX(cell_set(&tried, 1));
    mutex.unlock();
}

API void with_condition() {
    std::unique_lock<std::mutex> guard(mutex);
    long value = cell_get(&waited);
    condition.wait(guard);
    FIX(value = cell_get(&waited));
    cell_set(&waited, value + 1); // bug: update
}

API void initialise() {
    std::call_once(flag, [] { cell_set(&once, cell_get(&once) + 1); });
    std::call_once(flag, [] { cell_set(&early, cell_get(&early) + 1); }); // bug: update
}

static void work() {
    initialise();
    with_mutex();
    with_recursive_mutex();
    with_timed_mutex();
    with_shared_mutex();
    with_attempt();
    with_condition();
    cell_set(&once, 0);
}

int main() {
    std::thread one(work), other(work);
    FIX(initialise());
    cell_set(&early, 0);
    one.join();
    other.join();

    std::thread writer([] { cell_set(&joined, 0); });
    FIX(writer.join());
    cell_set(&joined, cell_get(&joined) + 1); // bug: update

    auto future = std::async(std::launch::async, [] { return cell_set(&awaited, 0), 1; });
    FIX(future.get());
    cell_set(&awaited, cell_get(&awaited) + 1); // bug: update
}
