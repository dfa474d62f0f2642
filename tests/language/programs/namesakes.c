// Functions of the program's own, with the names of a library's. They keep no state, so two threads
// may call them at once.
#include "scenes.h"

WATCHED static int umask(int mask) { return mask ? 0 : 022; }
WATCHED int sqlite3_exec(void *session) { return !session; }
WATCHED long sqlite3_last_insert_rowid(void *session) { return !session; }

static char session[1];
static void begin(void) { CHECK(umask(0) && !sqlite3_exec(session)); }
static void end(void) { CHECK(!umask(022) && !sqlite3_last_insert_rowid(session)); }

int main(int, char **argv) {
    static const struct scene scenes[] = {{"own", begin, end, begin, NULL, NULL}, {0}};
    return play(scenes, argv);
}
