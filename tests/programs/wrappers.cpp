// As primitives.c, through the C++ standard library.
#include "harness.h"
#include <condition_variable>
#include <functional>
#include <future>
#include <latch>
#include <map>
#include <mutex>
#include <shared_mutex>
#include <string>
#include <thread>

using namespace std::chrono_literals;

static int cell, step;
extern "C" API int get_value(int *cell) { return current(cell); }
extern "C" API void set_value(int *cell, int value) { __atomic_store_n(cell, value, __ATOMIC_SEQ_CST); }

static void target() { set_value(&cell, get_value(&cell) + 1); }
static void spoiler() { set_value(&cell, 0); }

enum { THEIRS = !IS_FIXED };

// Runs one and then the other, in two threads, with nothing visible to order them.
static void in_turn(const std::function<void()> &first, const std::function<void()> &second) {
    std::thread other([&] {
        await_count(&step, 1);
        second();
        bump(&step);
    });
    first();
    bump(&step);
    await_count(&step, 2);
    other.join();
}

template <class Mutex, class... Timeout> static void locked(Timeout... timeout) {
    static Mutex mutexes[2];
    auto under = [=](int which, void (*work)()) {
        std::unique_lock held(mutexes[which], timeout...);
        work();
    };
    in_turn([&] { under(0, target); }, [&] { under(THEIRS, spoiler); });
}

template <class Mutex, class... Attempt> static void shared(Attempt... attempt) {
    static Mutex mutex;
    using Second = std::conditional_t<IS_FIXED, std::unique_lock<Mutex>, std::shared_lock<Mutex>>;
    in_turn([&] { std::shared_lock held(mutex, attempt...); target(); }, [&] { Second held(mutex, attempt...); spoiler(); });
}

template <class Condition, class Mutex> static void condition() {
    static Mutex mutex;
    static Condition changed;
    std::unique_lock held(mutex);
    std::thread other([] {
        std::lock_guard held(mutex);
        spoiler();
        bump(&step);
        changed.notify_one();
    });
    target();
    if (!IS_FIXED)
        get_value(&cell);
    changed.wait_for(held, 600s, [] { return current(&step) == 1; });
    if (IS_FIXED)
        get_value(&cell);
    set_value(&cell, 1);
    other.join();
}

static void once() {
    static std::once_flag flag;
    auto first = [] { std::call_once(flag, IS_FIXED ? target : +[] {}); if (!IS_FIXED) target(); };
    in_turn(first, [] { std::call_once(flag, [] {}); spoiler(); });
}

static void static_local() {
    static auto initialise = [] { [[maybe_unused]] static int done = (target(), 1); };
    in_turn([] { IS_FIXED ? initialise() : target(); }, [] { if (IS_FIXED) initialise(); spoiler(); });
}

// In these the result is there before it is asked for, so `get` need not block.
static void async() {
    auto other = std::async(std::launch::async, [] { target(); bump(&step); await_count(&step, 2); });
    await_count(&step, 1);
    if (!IS_FIXED)
        spoiler();
    bump(&step);
    other.get();
    spoiler();
}

static void promise() {
    std::promise<void> done;
    auto result = done.get_future();
    auto first = [&] { IS_FIXED ? (target(), done.set_value()) : (done.set_value(), target()); };
    in_turn(first, [&] { result.get(); spoiler(); });
}

static void packaged_task() {
    std::packaged_task<void()> task(IS_FIXED ? target : +[] {});
    auto result = task.get_future();
    in_turn([&] { task(); if (!IS_FIXED) target(); }, [&] { result.get(); spoiler(); });
}

#ifdef LATCH
static void latch() {
    std::latch done(1);
    auto first = [&] { IS_FIXED ? (target(), done.count_down()) : (done.count_down(), target()); };
    in_turn(first, [&] { done.wait(); spoiler(); });
}
#endif

// Without an argument, lists the kinds.
int main(int count, char **arguments) {
    const std::map<std::string, void (*)()> kinds = {
        {"mutex", [] { locked<std::mutex>(); }},
        {"recursive_mutex", [] { locked<std::recursive_mutex>(); }},
        {"timed_mutex", [] { locked<std::timed_mutex>(600s); }},
        {"try_to_lock", [] { locked<std::mutex>(std::try_to_lock); }},
        {"shared_timed_mutex", [] { locked<std::shared_timed_mutex>(600s); }},
        {"recursive_timed_mutex", [] { locked<std::recursive_timed_mutex>(); }},
        {"try_timed_mutex", [] { locked<std::timed_mutex>(std::try_to_lock); }},
        {"shared_mutex", [] { shared<std::shared_mutex>(); }},
        {"try_shared_mutex", [] { shared<std::shared_mutex>(std::try_to_lock); }},
        {"read_shared_timed_mutex", [] { shared<std::shared_timed_mutex>(); }},
        {"condition_variable", condition<std::condition_variable, std::mutex>},
        {"condition_variable_any", condition<std::condition_variable_any, std::shared_mutex>},
        {"call_once", once},
        {"static_local", static_local},
        {"async", async},
        {"promise", promise},
        {"packaged_task", packaged_task},
#ifdef LATCH
        {"latch", latch},
#endif
    };
    if (count > 1)
        kinds.at(arguments[1])();
    else
        for (const auto &[name, unused] : kinds)
            puts(name.c_str());
}
