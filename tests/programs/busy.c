// A service that does what each line of its input says, and then echoes the line.
//
//   bug         a deposit with another thread's write inside it; the twin holds a lock
//   calls N     N watched calls
//   locks N     N uncontended locks
//   hot calls   from now on a thread makes calls flat out; likewise `hot locks`, and `calm`
//   fork        a child that prints its id and then idles
//   exit N
#include "cell.h"

enum { CALM, HOT_CALLS, HOT_LOCKS };

static struct cell account = CELL, other = CELL;
static int mood;

API int get_balance(struct cell *account) { return __atomic_load_n(&account->value, __ATOMIC_RELAXED); }
API void set_balance(struct cell *account, int balance) { store(account, balance); }

static void *spoil(void *unused) {
    await_count(&play.invited, play.finished + 1);
    bump(&play.arrived);
    HOLD();
    set_balance(&account, -1);
    LET_GO();
    bump(&play.finished);
    return unused;
}

static void bug(void) {
    pthread_t spoiler;
    pthread_create(&spoiler, NULL, spoil, NULL);
    HOLD();
    int balance = get_balance(&account);
    let_spoiler_in();
    set_balance(&account, balance + 1);
    LET_GO();
    pthread_join(spoiler, NULL);
}

static void *background(void *unused) {
    for (;;) {
        if (current(&mood) == HOT_CALLS)
            get_balance(&other);
        else if (current(&mood) == HOT_LOCKS)
            load(&other);
        else
            usleep(2000);
    }
    return unused;
}

int main(void) {
    char line[64];
    pthread_t thread;
    pthread_create(&thread, NULL, background, NULL);
    setvbuf(stdout, NULL, _IOLBF, 0);
    if (getenv("WAIT"))
        printf("ready %p\n", (void *)get_balance);
    while (fgets(line, sizeof line, stdin)) {
        int count = 0;
        if (strncmp(line, "bug", 3) == 0)
            bug();
        else if (sscanf(line, "calls %d", &count) == 1)
            while (count--)
                get_balance(&other);
        else if (sscanf(line, "locks %d", &count) == 1)
            while (count--)
                load(&other);
        else if (strncmp(line, "hot", 3) == 0 || strncmp(line, "calm", 4) == 0)
            __atomic_store_n(&mood, line[0] == 'c' ? CALM : line[4] == 'c' ? HOT_CALLS : HOT_LOCKS, __ATOMIC_SEQ_CST);
        else if (strncmp(line, "fork", 4) == 0 && fork() == 0) {
            printf("child %d\n", getpid());
            close(1);
            close(2);
            // It lives as long as its parent.
            for (pid_t parent = getppid(); getppid() == parent && parent != 1;)
                usleep(10000);
            _exit(0);
        }
        fputs(line, stdout);
        if (sscanf(line, "exit %d", &count) == 1)
            return count;
    }
    return 0;
}
