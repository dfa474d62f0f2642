// A bug in cold code, beside a thread that makes correct calls flat out. It does what each line of
// its input says, and then echoes the line. Built with -DFIXED, it is correct.
//
//   hot other     the busy thread calls another clause's functions
//   hot same      it calls the same functions, from other places and on another account
//   hot second    it calls only the target's second function
//   strike N      N deposits, 10 ms apart, each with another thread's write inside it
//   wrapped N     the same, with each call in a function of its own
//   begin, end    one such deposit, in two halves
//   trap N        N correct deposits, which would look like strikes without their call at a hot site
//   inside N      N deposits made inside a call at a hot site, which are the library's own
#include "harness.h"

enum { CALM, OTHER, SAME, SECOND };

static int account, other, cache, mood;
static void (*on_write)(void);

API int get_balance(int *account) { return current(account); }
API void set_balance(int *account, int balance) {
    if (balance == -2)
        on_write();
    __atomic_store_n(account, balance, __ATOMIC_SEQ_CST);
}
API int cache_has(int *cache) { return current(cache) >= 0; }
API int cache_get(int *cache) { return current(cache); }
API void cache_clear(int *cache) { __atomic_store_n(cache, 0, __ATOMIC_SEQ_CST); }

API static int busy_read(int *account) { return get_balance(account) & 1; }
API static int busy_write(int *account, int balance) { return set_balance(account, balance), 0; }
API static int rare_read(int *account) { return get_balance(account) & 1; }
API static int rare_write(int *account) { return set_balance(account, 1), 0; }

static void *keep_busy(void *unused) {
    for (;;) {
        int now = current(&mood);
        if (now == OTHER && cache_has(&cache))
            cache_get(&cache);
        else if (now == SAME)
            busy_write(&other, busy_read(&other));
        else if (now == SECOND)
            busy_write(&other, 1);
        else
            usleep(2000);
    }
    return unused;
}

static void *spoil(void *unused) {
    for (int round = 1;; round++) {
        await_count(&play.invited, round);
        bump(&play.arrived);
        HOLD();
        set_balance(&account, -1); // spoiler
        // A caller's return takes no probe if a locked instruction comes straight after the call.
        usleep(1);
        LET_GO();
        bump(&play.finished);
    }
    return unused;
}

API static void deposit(void) {
    HOLD();
    int balance = get_balance(&account); // first
    let_spoiler_in();
    set_balance(&account, balance & 1); // last
    LET_GO();
    await_count(&play.finished, play.invited);
}

API static void wrapped_deposit(void) {
    HOLD();
    rare_read(&account);
    let_spoiler_in();
    rare_write(&account);
    LET_GO();
    await_count(&play.finished, play.invited);
}

API static void deposit_then_reset(void) {
    busy_write(&account, get_balance(&account) & 1);
    let_spoiler_in();
    await_count(&play.finished, play.invited);
    set_balance(&account, 0);
    usleep(1);
}

static void deposit_inside_a_write(void) {
    on_write = deposit;
    busy_write(&other, -2);
}

static void repeat(void (*work)(void), int count) {
    while (count--) {
        work();
        usleep(10000);
    }
}

int main(void) {
    char line[64], word[16];
    pthread_t thread;
    pthread_create(&thread, NULL, keep_busy, NULL);
    pthread_create(&thread, NULL, spoil, NULL);
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts("ready");
    while (fgets(line, sizeof line, stdin)) {
        int count;
        if (sscanf(line, "hot %15s", word) == 1) {
            int next = !strcmp(word, "other") ? OTHER : !strcmp(word, "same") ? SAME : SECOND;
            __atomic_store_n(&mood, next, __ATOMIC_SEQ_CST);
        } else if (sscanf(line, "strike %d", &count) == 1) {
            repeat(deposit, count);
        } else if (sscanf(line, "wrapped %d", &count) == 1) {
            repeat(wrapped_deposit, count);
        } else if (sscanf(line, "trap %d", &count) == 1) {
            repeat(deposit_then_reset, count);
        } else if (sscanf(line, "inside %d", &count) == 1) {
            repeat(deposit_inside_a_write, count);
        } else if (!strcmp(line, "begin\n")) {
            HOLD();
            rare_read(&account);
            let_spoiler_in();
        } else if (!strcmp(line, "end\n")) {
            rare_write(&account);
            LET_GO();
            await_count(&play.finished, play.invited);
        }
        fputs(line, stdout);
    }
    return 0;
}
