// One thread closes a descriptor twice, and so closes the one that another thread got in between.
#include <fcntl.h>
#include <unistd.h>

#include "scenes.h"

static int stale;

static void *closer(void *unused) {
    stale = open("/dev/null", O_RDONLY);
    close(stale);
    pass_turn();
    await_turn(2);
    if (is_buggy) close(stale);
    pass_turn();
    await_turn(4);
    // The number comes round again, with nothing to order the two threads' uses of it.
    close(open("/dev/null", O_RDONLY));
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    is_buggy = strcmp(argv[2], "bug") == 0;
    pthread_t other;
    CHECK(pthread_create(&other, NULL, closer, NULL) == 0);
    await_turn(1);
    int own = open("/dev/null", O_WRONLY);
    CHECK(own == stale);
    pass_turn();
    await_turn(3);
    CHECK(write(own, "x", 1) == (is_buggy ? -1 : 1));
    close(own);
    pass_turn();
    return pthread_join(other, NULL);
}
