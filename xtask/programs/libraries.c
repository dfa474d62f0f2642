// Times loops of calls into Debian's libraries. Each line of input is a loop's name and a number of
// rounds; the answer is nanoseconds for each call. Every round makes three calls.
#include <glib.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static sqlite3 *db;
static sqlite3_stmt *insert;
static GHashTable *table;

// Its entry and its return site both take an emulated probe, whatever the compiler.
long emulated(long);
__asm__(".text; .globl emulated; .type emulated, @function; emulated: .cfi_startproc;"
        "push %rbx; .cfi_adjust_cfa_offset 8; mov %rdi, %rax; pop %rbx; .cfi_adjust_cfa_offset -8;"
        "ret; .cfi_endproc; .size emulated, . - emulated");

static int own_round(void) { return emulated(1) && emulated(2) && emulated(3); }

static int sqlite_round(void) {
    return sqlite3_step(insert) == SQLITE_DONE && sqlite3_last_insert_rowid(db) == 1 &&
           sqlite3_reset(insert) == SQLITE_OK;
}

static int libc_round(void) {
    char words[] = "two words";
    return strtok(words, " ") && strtok(NULL, " ") && getenv("PATH");
}

static int glib_round(void) {
    return !g_hash_table_insert(table, table, table) && g_hash_table_lookup(table, table) &&
           g_hash_table_size(table) == 1;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

int main(void) {
    char name[16];
    long rounds;
    sqlite3_open(":memory:", &db);
    sqlite3_exec(db, "CREATE TABLE t (id INTEGER PRIMARY KEY)", NULL, NULL, NULL);
    sqlite3_prepare_v2(db, "REPLACE INTO t VALUES (1)", -1, &insert, NULL);
    table = g_hash_table_new(NULL, NULL);
    g_hash_table_add(table, table);
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts("ready");
    while (scanf("%15s %ld", name, &rounds) == 2) {
        int (*round)(void) = strcmp(name, "sqlite3") == 0 ? sqlite_round
                             : strcmp(name, "libc") == 0  ? libc_round
                             : strcmp(name, "glib") == 0  ? glib_round
                                                          : own_round;
        double start = now();
        for (long done = 0; done < rounds; done++)
            if (!round())
                return 1;
        printf("%f\n", (now() - start) / rounds / 3);
    }
    return 0;
}
