// Two threads take turns at one misuse of the C library's static state, which the argument names.
#include "harness.h"

#include <time.h>

static pthread_mutex_t statistics_lock = PTHREAD_MUTEX_INITIALIZER;
static const time_t moment = 86400;
static void (*misuse)(void);
static int finished;

#define NEXT_FIELD(text) (IS_FIXED ? strtok_r(text, ",", &rest) : strtok(text, ","))

API static void split_fields(void) {
    char text[] = "a,b,c,d", *rest;
    expect(NEXT_FIELD(text) != NULL); // first field
    expect(NEXT_FIELD(NULL) != NULL);
    expect(NEXT_FIELD(NULL) != NULL);
    expect(NEXT_FIELD(NULL) != NULL); // last field
}

// A lock around the call alone would leave the read of the result outside it.
API static void read_year(void) {
    struct tm own;
    expect((IS_FIXED ? gmtime_r(&moment, &own) : gmtime(&moment))->tm_year == 70); // reads the year
}

API static void stamp(void) {
    char text[32];
    struct tm own;
    strftime(text, sizeof text, "%F", IS_FIXED ? localtime_r(&moment, &own) : localtime(&moment));
}

static void *second_thread(void *unused) {
    await_count(&finished, 1);
    misuse();
    return unused;
}

int main(int count, char **arguments) {
    if (count != 2)
        return 2;
    misuse = !strcmp(arguments[1], "fields") ? split_fields
             : !strcmp(arguments[1], "year") ? read_year
                                             : stamp;
    tzset();
    pthread_t thread;
    pthread_create(&thread, NULL, second_thread, NULL);
    // This lock has nothing to do with the misuse.
    pthread_mutex_lock(&statistics_lock);
    misuse();
    pthread_mutex_unlock(&statistics_lock);
    bump(&finished);
    return pthread_join(thread, NULL);
}
