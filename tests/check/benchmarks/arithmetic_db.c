/* A database of results hands out one key twice, and reads a row that has been removed. */
#include "bench.h"

enum { ROWS = 256 };
struct table { pthread_mutex_t lock; int top, rows[ROWS]; };
static struct table results = { .lock = PTHREAD_MUTEX_INITIALIZER };
MUTEX(database);

API int table_max_key(struct table *table) { int top; LOCKED(&table->lock, top = table->top); return top; }
API void table_insert(struct table *table, int key, int row) { LOCKED(&table->lock, table->rows[table->top = key % ROWS] = row); }
API int table_has(struct table *table, int key) { int has; LOCKED(&table->lock, has = table->rows[key] != 0); return has; }
API int table_get(struct table *table, int key) { int row; LOCKED(&table->lock, row = table->rows[key]); return row; }
API void table_remove(struct table *table, int key) { LOCKED(&table->lock, table->rows[key] = 0); }

/* Only its caller locks. */
API void evaluate(char operator, int operand) {
    switch (operator) {
    case 'a': printf("%d\n", operand + 1); break;
    case 'b': printf("%x\n", operand * 2); break;
    case 'c': {
        int key = table_max_key(&results) + 1;
        table_insert(&results, key, operand); /* bug: fresh_key */
        break;
    }
    case 'd':
        if (table_has(&results, operand))
            printf("%d\n", table_get(&results, operand)); /* bug: cached */
        break;
    case 'e': table_remove(&results, operand); break;
    case 'f': puts("nothing"); break;
    }
}

static void *client(void *script) {
    for (const char *operator = script; *operator; operator++) {
        FIX(LOCK(&database));
        evaluate(*operator, 1);
        FIX(UNLOCK(&database));
    }
    return NULL;
}

int main(void) { RUN_BOTH(client, client, "abcdef"); }
