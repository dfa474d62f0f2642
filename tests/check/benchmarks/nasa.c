/* A spacecraft's task records a property and then its flag; the monitor looks in between. */
#include "bench.h"

struct table { pthread_mutex_t lock; struct { int value, achieved; } properties[4]; };
static struct table *table;
MUTEX(consistency);

API void table_set_value(struct table *table, int n, int value) { LOCKED(&table->lock, table->properties[n].value = value); }
API void table_set_achieved(struct table *table, int n) { LOCKED(&table->lock, table->properties[n].achieved = 1); }
API int table_is_achieved(struct table *table, int n) { int is; LOCKED(&table->lock, is = table->properties[n].achieved); return is; }

static void *task(void *unused) {
    FIX(LOCK(&consistency));
    table_set_value(table, 2, 42);
    table_set_achieved(table, 2); /* bug: achieve */
    FIX(UNLOCK(&consistency));
    return unused;
}

static void *monitor(void *unused) {
    for (int n = 0; n < 4; n++)
        LOCKED(&consistency, printf("%d\n", table_is_achieved(table, n)));
    return unused;
}

int main(void) {
    table = calloc(1, sizeof *table);
    pthread_mutex_init(&table->lock, NULL);
    RUN_BOTH(task, monitor, NULL);
}
