// Two threads insert rows through one SQLite connection at full speed, as a test suite might, and
// correctly ask for each row's id. The argument is the number of rows for each. It prints the seconds taken.
#include <pthread.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static sqlite3 *db;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long rows;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

static void *insert(void *unused) {
    for (long row = 0; row < rows; row++) {
        pthread_mutex_lock(&mutex);
        if (sqlite3_exec(db, "INSERT INTO orders VALUES (1)", NULL, NULL, NULL) || !sqlite3_last_insert_rowid(db))
            abort();
        pthread_mutex_unlock(&mutex);
    }
    return unused;
}

int main(int count, char **arguments) {
    pthread_t other;
    if (count < 2 || sqlite3_open(":memory:", &db) || sqlite3_exec(db, "CREATE TABLE orders (total)", NULL, NULL, NULL))
        return 1;
    rows = atol(arguments[1]);
    double start = now();
    pthread_create(&other, NULL, insert, NULL);
    insert(NULL);
    pthread_join(other, NULL);
    printf("%.6f\n", now() - start);
    return 0;
}
