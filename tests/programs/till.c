// Three functions update a total through the same two wrappers. `deposit` takes the lock, and
// `refund` and `fee` each forget to.
#include "harness.h"

static pthread_mutex_t till_lock = PTHREAD_MUTEX_INITIALIZER;
static int total, deposited;

API int cell_get(int *cell) { return *cell; }
API void cell_set(int *cell, int value) { *cell = value; }

API static int load(void) { return cell_get(&total); }
API static void store(int value) { cell_set(&total, value); }

API static void deposit(void) {
    pthread_mutex_lock(&till_lock); // deposit locks
    store(load() + 10);
    pthread_mutex_unlock(&till_lock);
}

API static void refund(void) {
    if (IS_FIXED)
        pthread_mutex_lock(&till_lock);
    int before = load(); // refund loads
    store(before - 5);
    if (IS_FIXED)
        pthread_mutex_unlock(&till_lock);
}

API static void fee(void) {
    if (IS_FIXED)
        pthread_mutex_lock(&till_lock);
    int before = load(); // fee loads
    store(before - 1);
    if (IS_FIXED)
        pthread_mutex_unlock(&till_lock);
}

static void *pay_out(void *unused) {
    await_count(&deposited, 1);
    refund();
    fee();
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, pay_out, NULL);
    deposit();
    bump(&deposited);
    return pthread_join(thread, NULL);
}
