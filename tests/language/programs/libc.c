// Two threads on the C library's process-wide state. Each bug that can give a wrong answer does.
#include <locale.h>
#include <sys/stat.h>
#include <time.h>

#include "scenes.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static void lock(void) { pthread_mutex_lock(&mutex); }
static void unlock(void) { pthread_mutex_unlock(&mutex); }

static mode_t mask;
static void take_mask(void) { mask = umask(0); }
static void restore_mask(void) { umask(mask); }
static void read_mask(void) {
    mode_t seen = umask(0);
    umask(seen);
    CHECK((seen == 0) == is_buggy);
}

static char words[8];
static void first_word(void) { strtok(strcpy(words, "a b"), " "); }
static void second_word(void) { CHECK((strtok(NULL, " ") == NULL) == is_buggy); }
static void other_words(void) {
    static char other[8];
    for (char *word = strtok(strcpy(other, "c d"), " "); word;) word = strtok(NULL, " ");
}

static struct tm *date;
static void epoch(void) { date = gmtime(&(time_t){0}); }
static void later(void) { CHECK(localtime(&(time_t){1000000000})); }
static void format(void) {
    char year[8];
    strftime(year, sizeof year, "%Y", date);
    CHECK((strcmp(year, "1970") != 0) == is_buggy);
}
// Locking each call on its own leaves the result unprotected.
static void locked_epoch(void) { is_buggy ? (lock(), epoch(), unlock()) : epoch(); }
static void locked_later(void) { is_buggy ? (lock(), later(), unlock()) : later(); }

static void get_variable(void) { CHECK(!getenv("CONTRACTMON_UNSET")); }
static void set_variable(void) { CHECK(setenv("CONTRACTMON_SET", "1", 1) == 0); }

static char saved[64];
static void switch_locale(void) {
    strcpy(saved, setlocale(LC_CTYPE, NULL));
    CHECK(setlocale(LC_CTYPE, "C.UTF-8"));
}
static void restore_locale(void) { setlocale(LC_CTYPE, saved); }
static void ask_locale(void) { CHECK((strcmp(setlocale(LC_CTYPE, NULL), "C") != 0) == is_buggy); }

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"umask", take_mask, restore_mask, read_mask, lock, unlock},
        {"strtok", first_word, second_word, other_words, lock, unlock},
        {"tm-fill", epoch, NULL, later, lock, unlock},
        {"tm-use", locked_epoch, format, locked_later, lock, unlock},
        {"environment", get_variable, NULL, set_variable, lock, unlock},
        {"locale", switch_locale, restore_locale, ask_locale, lock, unlock},
        {0},
    };
    umask(022);
    return play(scenes, argv);
}
