// Calls that a clause names, but does not mean. In each scene the twin differs from the bug only in
// its values or its functions, and takes no lock.
#include <fcntl.h>
#include <unistd.h>

#include "scenes.h"

static int handle;
WATCHED int h_set(int *own, int value) { return own ? (*own = value) : 0; }
WATCHED int h_copy(int *own) { return own ? *own : -1; }
WATCHED int h_strerror(int code) { return code + 1; }
WATCHED int h_unescape(int *own) { return own != NULL; }

// With no handle, `h_copy` touches nothing.
static void copy(void) { h_copy(is_buggy ? &handle : NULL); }
static void set(void) { is_buggy ? h_set(&handle, 1) : h_strerror(7) + h_unescape(&handle); }

static void enter(void) { CHECK(chdir("/usr") == 0); }
static void leave(void) { CHECK(chdir("/dev") == 0); }
static void open_null(void) {
    int file = open(is_buggy ? "null" : "/dev/null", O_RDONLY);
    CHECK((file < 0) == is_buggy);
}

enum outcome { FOUND, MISSING };
WATCHED enum outcome find(int key) { return key ? FOUND : MISSING; }
WATCHED void add(void) { handle++; }
static void look(void) { find(is_buggy); }

// A zero-extended -1 and a large `unsigned` have the same bits.
WATCHED int use_signed(int descriptor) { return descriptor + 1; }
WATCHED int use_unsigned(unsigned count) { return count + 2; }
static void descriptor(void) { use_signed(is_buggy ? 3 : -1); }
static void amount(void) { use_unsigned(is_buggy ? ~0u : 1); }

int main(int argc, char **argv) {
    static const struct scene scenes[] = {
        {"null", copy, NULL, copy, NULL, NULL},
        {"except", set, NULL, set, NULL, NULL},
        {"path", enter, leave, open_null, NULL, NULL},
        {"enum", look, add, add, NULL, NULL},
        {"signed", descriptor, NULL, descriptor, NULL, NULL},
        {"unsigned", amount, NULL, amount, NULL, NULL},
        {NULL},
    };
    CHECK(argc == 3);
    leave();
    return play(scenes, argv);
}
