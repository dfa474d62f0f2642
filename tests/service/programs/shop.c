// A service that does what each line of its input says, and then echoes the line. With an argument
// it ignores its input, and sells that item for ever. Built with -DFIXED, it is correct.
//
//   sell ITEM    a lookup with another thread's removal inside it
//   lucky ITEM   the removal comes just after the lookup, though nothing makes it wait
//   name NAME    names the threads that start from now on
//   calls N      N harmless watched calls
//   exec PATH
#include "../../programs/harness.h"

static char item[64];
static int stock;

API _Bool stock_has(int *stock, const char *item) { return current(stock) >= 0 && item; }
API int stock_take(int *stock, const char *item) { return item ? current(stock) : 0; }
API void stock_remove(int *stock, const char *item) { __atomic_store_n(stock, !item, __ATOMIC_SEQ_CST); }

static char thread_name[16] = "restock";

static void *withdraw(void *unused) {
    pthread_setname_np(pthread_self(), thread_name);
    await_count(&play.invited, play.finished + 1);
    bump(&play.arrived);
    HOLD();
    stock_remove(&stock, item); // spoiler
    LET_GO();
    bump(&play.finished);
    return unused;
}

static void sell(int is_lucky) {
    pthread_t spoiler;
    pthread_create(&spoiler, NULL, withdraw, NULL);
    HOLD();
    if (stock_has(&stock, item)) { // first
        if (!is_lucky)
            let_spoiler_in();
        stock_take(&stock, item); // last
    }
    LET_GO();
    if (is_lucky)
        let_spoiler_in();
    pthread_join(spoiler, NULL);
}

int main(int count, char **arguments) {
    char line[256], path[256];
    setvbuf(stdout, NULL, _IOLBF, 0);
    while (count > 1 && sscanf(arguments[1], "%63s", item) == 1) {
        sell(0);
        usleep(100000);
    }
    while (fgets(line, sizeof line, stdin)) {
        if (sscanf(line, "sell %63[^\n]", item) == 1)
            sell(0);
        else if (sscanf(line, "lucky %63[^\n]", item) == 1)
            sell(1);
        else if (sscanf(line, "calls %d", &count) == 1)
            while (count--)
                stock_has(&stock, "nothing");
        else if (sscanf(line, "exec %255s", path) == 1)
            execl(path, path, NULL);
        else
            sscanf(line, "name %15[^\n]", thread_name);
        fputs(line, stdout);
    }
    return 0;
}
