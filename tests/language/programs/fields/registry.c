// Two threads each look a name up, and add a record for it if it is missing. Nothing orders them.
// With FIXED a lock does, and with APART they use different names. LIBRARY builds only the
// functions that they call, and CLIENT only the rest.
#include <pthread.h>

struct conn { long port; int id; };
struct rec { long hits; char name[16]; struct conn *conn; };

#ifdef CLIENT
int find(const char *name), is_open(int id);
void add(struct rec *rec), send_on(struct rec *rec);
#else
__attribute__((noipa)) int find(const char *name) { return name == 0; }
__attribute__((noipa)) void add(struct rec *rec) { rec->hits++; }
__attribute__((noipa)) int is_open(int id) { return id != 0; }
__attribute__((noipa)) void send_on(struct rec *rec) { __asm__ volatile("" : : "r"(rec) : "memory"); }
#endif

#ifndef LIBRARY
pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
struct conn conns[2] = {{80, 7}, {81, 7}};
struct rec recs[2] = {{0, "k", &conns[0]}, {0, "k", &conns[1]}};

static void *work(void *argument) {
    struct rec *rec = argument;
#ifdef FIXED
    pthread_mutex_lock(&mutex);
#endif
    if (!find(rec->name))
        add(rec);
    if (is_open(rec->conn->id))
        send_on(rec);
#ifdef FIXED
    pthread_mutex_unlock(&mutex);
#endif
    return 0;
}

int main(void) {
#ifdef APART
    recs[1].name[0] = 'j';
    conns[1].id = 8;
#endif
    pthread_t threads[2];
    for (int index = 0; index < 2; index++) pthread_create(&threads[index], 0, work, &recs[index]);
    for (int index = 0; index < 2; index++) pthread_join(threads[index], 0);
}
#endif
