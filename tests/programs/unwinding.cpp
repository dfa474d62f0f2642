// Leaves a watched function in every way but returning, and then has the usual bug one frame
// deeper, where it could be mistaken for a call inside the one that never returned.
#include "cell.h"
#include <csetjmp>
#include <execinfo.h>
#include <stdexcept>
#include <string>
#include <ucontext.h>

static cell account = CELL;
static void (*interruption)();

extern "C" API int get_balance(cell *account) {
    if (auto interrupt = interruption) {
        interruption = nullptr;
        interrupt();
    }
    return load(account);
}

extern "C" API void set_balance(cell *account, int balance) { store(account, balance); }

struct Noisy {
    ~Noisy() { puts("destroyed"); }
};

static void with_exception() {
    interruption = [] { throw std::runtime_error("thrown"); };
    try {
        Noisy noisy;
        get_balance(&account);
    } catch (const std::exception &error) {
        puts(error.what());
    }
}

static void with_longjmp() {
    static jmp_buf back;
    interruption = [] { longjmp(back, 1); };
    if (setjmp(back) == 0)
        get_balance(&account);
    puts("jumped");
}

static void with_cancellation() {
    static int is_inside;
    interruption = [] {
        bump(&is_inside);
        pause();
    };
    pthread_t victim;
    void *result;
    auto body = [](void *unused) {
        Noisy noisy;
        get_balance(&account);
        return unused;
    };
    pthread_create(&victim, nullptr, body, nullptr);
    await_count(&is_inside, 1);
    pthread_cancel(victim);
    pthread_join(victim, &result);
    puts(result == PTHREAD_CANCELED ? "cancelled" : "returned");
}

static void with_fiber() {
    static ucontext_t own, fiber;
    static char stack[256 * 1024];
    getcontext(&fiber);
    fiber.uc_stack = {stack, 0, sizeof stack};
    fiber.uc_link = &own;
    makecontext(&fiber, [] { printf("fiber read %d\n", get_balance(&account)); }, 0);
    interruption = [] { swapcontext(&fiber, &own); };
    swapcontext(&own, &fiber);
    set_balance(&account, 5);
    swapcontext(&own, &fiber);
}

static void with_backtrace() {
    interruption = [] {
        void *frames[64];
        printf("%d frames\n", backtrace(frames, 64));
    };
    get_balance(&account);
    set_balance(&account, 0);
}

static void (*leave)();
static bool ends_in_bug = true;

API void deposit() {
    HOLD();
    int balance = get_balance(&account); // first
    let_spoiler_in();
    set_balance(&account, balance + 10); // last
    LET_GO();
    asm volatile("");
}

API void deeper() {
    volatile char room[512] = {};
    deposit();
    (void)room[0];
}

static void target() {
    leave();
    if (ends_in_bug)
        return deeper();
    // The call that never returned must not pair with this one.
    let_spoiler_in();
    await_count(&play.finished, play.invited);
    set_balance(&account, 0);
}

static void spoiler() {
    HOLD();
    set_balance(&account, -1); // spoiler
    LET_GO();
}

int main(int count, char **arguments) {
    std::string way = arguments[1];
    ends_in_bug = count == 2;
    leave = way == "exception"      ? with_exception
            : way == "longjmp"      ? with_longjmp
            : way == "cancellation" ? with_cancellation
            : way == "fiber"        ? with_fiber
                                    : with_backtrace;
    return perform(target, spoiler);
}
