// A hand-off through one of C++20's inlined primitives, chosen by a -D flag. With an argument it
// comes in the middle of the target, which is the bug.
#include "harness.h"
#include <atomic>
#include <barrier>
#include <latch>
#include <semaphore>

static int cell, step;
extern "C" API int get_value(int *cell) { return current(cell); }
extern "C" API void set_value(int *cell, int value) { __atomic_store_n(cell, value, __ATOMIC_SEQ_CST); }

#if defined LATCH
static std::latch gate(1);
static void give() { gate.count_down(); }
static void take() { gate.wait(); }
#elif defined BARRIER
static std::barrier<> gate(2);
static void give() { gate.arrive_and_drop(); }
static void take() { gate.arrive_and_wait(); }
#elif defined SEMAPHORE
static std::counting_semaphore<> gate(0);
static void give() { gate.release(); }
static void take() { gate.acquire(); }
#else
static std::atomic<int> gate;
static void give() { gate = 1, gate.notify_one(); }
static void take() { gate.wait(0); }
#endif

// It takes only once it need not block, so there is no futex call to see.
static void *spoil(void *unused) {
    await_count(&step, 1);
    take();
    set_value(&cell, 0);
    bump(&step);
    return unused;
}

static void hand_over() {
    give();
    bump(&step);
    await_count(&step, 2);
}

int main(int count, char **) {
    pthread_t other;
    pthread_create(&other, nullptr, spoil, nullptr);
    int value = get_value(&cell);
    if (count > 1)
        hand_over();
    set_value(&cell, value + 1);
    if (count == 1)
        hand_over();
    return pthread_join(other, nullptr);
}
