// One thread uses a record twice, and another spoils its name, or with APART some other name.
// The record's array is full, so the name does not end at a NUL.
#include <pthread.h>

struct conn { long port, id; const char *label; };
struct rec { long hits; const struct conn *conn; char name[4], after[4]; };

static const struct conn conn = {80, 1, "abcd"};
static const struct rec rec = {0, &conn, {'a', 'b', 'c', 'd'}, "e"};

__attribute__((noipa)) void use(const struct rec *rec) { __asm__ volatile("" : : "r"(rec) : "memory"); }
__attribute__((noipa)) void spoil(const char *name) { __asm__ volatile("" : : "r"(name) : "memory"); }

static void *work(void *argument) {
    use(&rec);
    use(&rec);
    return argument;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, 0, work, 0);
#ifdef APART
    spoil("other");
#else
    spoil("abcd");
#endif
    return pthread_join(thread, 0);
}
