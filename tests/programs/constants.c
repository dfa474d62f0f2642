// Has constants of each kind that debug information can hold. It waits for a line first if it is
// given an argument.
#include <stdio.h>

#define LIMIT_REACHED (-7)

enum outcome { FOUND, Missing = -2 };
enum { Fast = 200 };
// These have the names of ordinary variables of the tests' contracts.
enum token { Table = 5, Key };

struct table {
    volatile long hits;
};

__attribute__((noipa)) enum outcome find(struct table *table, const char *key) {
    return table->hits > *key ? FOUND : Missing;
}

__attribute__((noipa)) int add(struct table *table, const char *key, int mode) {
    table->hits += mode + *key;
    return LIMIT_REACHED;
}

volatile enum token last = Key;

int main(int count, char **words) {
    struct table table = {0};
    if (count > 1) {
        puts(words[1]);
        fflush(stdout);
        getchar();
    }
    if (find(&table, "k") == Missing)
        add(&table, "k", Fast);
}
