// Correct: one coroutine looks at the account and another resets it, on the same thread.
#include "cell.h"
#include <coroutine>
#include <thread>

static cell account = CELL;

extern "C" API int get_balance(cell *own) { return load(own); }
extern "C" API void set_balance(cell *own, int balance) { store(own, balance); }

struct Job {
    struct promise_type {
        Job get_return_object() { return {std::coroutine_handle<promise_type>::from_promise(*this)}; }
        std::suspend_always initial_suspend() { return {}; }
        std::suspend_never final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() {}
    };
    std::coroutine_handle<> handle;
};

API Job look() {
    expect(get_balance(&account) >= 0);
    co_return;
}

API Job reset() {
    set_balance(&account, 7);
    co_return;
}

int main() {
    look().handle.resume();
    std::thread([] { set_balance(&account, 1); }).join();
    reset().handle.resume();
}
