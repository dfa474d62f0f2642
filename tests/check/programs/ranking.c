/* Findings of the libc pack that are shown, and ones that are only counted. */
#include <dirent.h>
#include <pwd.h>
#include <time.h>
#include <unistd.h>

#include "cell.h"

/* Enough calls for a function to be more than a wrapper. */
#define STEP(name, ...) API void name(void) { puts("a"); puts("b"); puts("c"); puts("d"); __VA_ARGS__; puts("e"); }

STEP(near, choice = getpwuid(0) != NULL)
STEP(remote, choice = getpwnam("root") != NULL)
STEP(third, remote())
STEP(second, third())
STEP(first, second())
STEP(zeroth, first())

static void work(void) {
    char byte;
    near();
    zeroth();
    int descriptor = dup(choice);
    lseek(descriptor, 0, SEEK_SET);
    choice = read(descriptor, &byte, 1);
    DIR *own = opendir(".");
    choice = readdir(own) != NULL;
}

TWO_THREADS(work)
