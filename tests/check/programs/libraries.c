/* The two libraries of libraries.h. -DPOOL picks the second. They are linked with, and never run. */
#include <pthread.h>
#include <unistd.h>

#include "libraries.h"

static callback *pending;
static void *pending_data;

#ifdef POOL
static pthread_t thread;
static void *work(void *unused) { pending(pending_data); return unused; }

void pool_submit(callback *function, void *data) {
    pending = function, pending_data = data;
    pthread_create(&thread, NULL, work, NULL);
}
void pool_wait(void) { pthread_join(thread, NULL); lseek(0, 0, SEEK_SET); }
#else
void events_add(callback *function, void *data) { pending = function, pending_data = data; }
void events_add_all(const struct handlers *handlers) { events_add(handlers->ready, NULL); }
void events_dispatch(void) { pending(pending_data); }
#endif
