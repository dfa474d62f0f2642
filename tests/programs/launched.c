// Does one thing that a tracer must get right, after a target and a spoiler that do no harm.
//
//   main      forks a short-lived child, which makes the same calls, after a line of input
//   thread    likewise, from another thread
//   realtime  sends itself a real-time signal, and then dies of a second one
#include "cell.h"

#include <signal.h>
#include <sys/wait.h>

static struct cell account = CELL;

API int get_balance(struct cell *account) { return load(account); }
API void set_balance(struct cell *account, int balance) { store(account, balance); }
API double get_rate(struct cell *account) { return load(account); }

static void deposit(void) { set_balance(&account, get_balance(&account) + (int)get_rate(&account)); }

static void *start_child(void *unused) {
    pause_for_monitor();
    if (fork() == 0) {
        deposit();
        _exit(0);
    }
    wait(NULL);
    dprintf(1, "the child has ended\n");
    return unused;
}

static void say_signal(int number) { dprintf(1, "got real-time signal %d\n", number - SIGRTMIN); }

int main(int count, char **arguments) {
    const char *mode = count > 1 ? arguments[1] : "main";
    deposit();
    if (!strcmp(mode, "realtime")) {
        signal(SIGRTMIN + 3, say_signal);
        raise(SIGRTMIN + 3);
        raise(SIGRTMAX);
    } else if (!strcmp(mode, "thread")) {
        pthread_t thread;
        pthread_create(&thread, NULL, start_child, NULL);
        pthread_join(thread, NULL);
    } else {
        start_child(NULL);
    }
    return 0;
}
