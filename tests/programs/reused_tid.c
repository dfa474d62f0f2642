// One thread makes the first call of a target and ends. The next thread gets its id, and makes the
// last call. In the buggy one a single thread makes both. It must run in a PID namespace of its own.
#include "cell.h"
#include <signal.h>
#include <sys/syscall.h>

static struct cell counter = CELL;
static int step, tids[2];

API int get_value(struct cell *cell) { return load(cell); }
API void set_value(struct cell *cell, int value) { store(cell, value); }

static void *finish(void *unused) {
    tids[1] = gettid();
    await_count(&step, 2);
    set_value(&counter, 1);
    return unused;
}

static void *begin(void *unused) {
    tids[0] = gettid();
    get_value(&counter);
    bump(&step);
    return IS_FIXED ? unused : finish(unused);
}

int main(void) {
    pthread_t thread;
    pause_for_monitor();
    pthread_create(&thread, NULL, begin, NULL);
    await_count(&step, 1);
    set_value(&counter, 0);
    bump(&step);
    pthread_join(thread, NULL);
    if (IS_FIXED) {
        while (syscall(SYS_tgkill, getpid(), tids[0], 0) == 0)
            usleep(1000);
        usleep(50000);
        FILE *last = fopen("/proc/sys/kernel/ns_last_pid", "w");
        if (!last || fprintf(last, "%d", tids[0] - 1) < 0 || fclose(last))
            abort();
        pthread_create(&thread, NULL, finish, NULL);
        pthread_join(thread, NULL);
    }
    return tids[0] != tids[1];
}
