// Has the usual bug after something has happened to the process.
#include "cell.h"
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>

static struct cell account = CELL;

API int get_balance(struct cell *account) { return load(account); }
API void set_balance(struct cell *account, int balance) { store(account, balance); }

static void deposit(void) {
    HOLD();
    int balance = get_balance(&account);
    let_spoiler_in();
    set_balance(&account, balance + 10);
    LET_GO();
}

static void close_account(void) {
    HOLD();
    set_balance(&account, -1);
    LET_GO();
}

static void *after_main(void *main_thread) {
    pthread_join((pthread_t)main_thread, NULL);
    if (write(1, "main has ended\n", 15) < 0)
        abort();
    exit(perform(deposit, close_account));
}

static void say_signal(int number) {
    printf("got signal %d\n", number);
    fflush(stdout);
    if (number == SIGINT)
        _exit(9);
}

int main(int count, char **arguments) {
    const char *what = count > 1 ? arguments[1] : "";
    if (strcmp(what, "exec") == 0) {
        pause_for_monitor();
        execv(arguments[2], arguments + 2);
        abort();
    } else if (strcmp(what, "fork") == 0) {
        // The parent's calls are on the same address, but in another process.
        get_balance(&account);
        if (fork() != 0) {
            wait(NULL);
            set_balance(&account, 0);
            return 0;
        }
    } else if (strcmp(what, "early") == 0) {
        pthread_t thread;
        if (count > 2)
            pause_for_monitor();
        pthread_create(&thread, NULL, after_main, (void *)pthread_self());
        pthread_exit(NULL);
    } else if (strcmp(what, "signals") == 0) {
        signal(SIGUSR1, say_signal);
        signal(SIGURG, say_signal);
        signal(SIGINT, say_signal);
        printf("pid %d\n", getpid());
        fflush(stdout);
        for (;;)
            pause();
    } else if (strcmp(what, "ignored") == 0) {
        printf("ignores %d %d\n", signal(SIGPIPE, SIG_DFL) == SIG_IGN, signal(SIGCHLD, SIG_DFL) == SIG_IGN);
    } else if (strcmp(what, "input") == 0) {
        puts(fcntl(0, F_GETFD) < 0 ? "input is closed" : "input is open");
    } else if (strcmp(what, "jit") == 0) {
        mmap(NULL, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    }
    return perform(deposit, close_account);
}
