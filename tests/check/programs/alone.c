/* A process has one thread until it may have started another, and so has the child of a fork. */
#include <dlfcn.h>
#include <unistd.h>

#include "cell.h"

static struct cell at_start, in_child, in_parent, after_start;
MUTEX(outer);

/* The test names it with --entry: it is run by threads that the plugin starts. */
API void on_request(void) {
    LOCK(&outer);
    choice = cell_get(&at_start) + cell_get(&in_child) + cell_get(&in_parent) + cell_get(&after_start);
    UNLOCK(&outer);
}

API void configure(void) { cell_set(&at_start, 1); choice = 0; }
API void prepare_child(void) { cell_set(&in_child, 1); choice = 0; }

int main(void) {
    configure();
    void (*start)(void) = (void (*)(void))dlsym(RTLD_DEFAULT, "start_plugin");
    start();
    FIX(LOCK(&outer));
    cell_set(&after_start, 1); /* bug: access */
    FIX(UNLOCK(&outer));
    pid_t child = fork();
    if (child < 0)
        return 1;
    if (child == 0) {
        prepare_child();
        _exit(0);
    }
    FIX(LOCK(&outer));
    cell_set(&in_parent, 1); /* bug: access */
    FIX(UNLOCK(&outer));
}
