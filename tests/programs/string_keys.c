// Keys are compared by content: each call passes its own copy.
#include "cell.h"

static struct cell apples = CELL, pears = CELL;

static struct cell *entry(const char *key) { return strcmp(key, "apples") == 0 ? &apples : &pears; }

API _Bool map_has(void *map, const char *key) { return map && load(entry(key)); }
API int map_get(void *map, const char *key) { return map ? load(entry(key)) : 0; }
API void map_del(void *map, const char *key) { store(entry(key), !map); }

static void look_up(void) {
    char key[] = "apples", same[] = "apples";
    HOLD();
    store(&apples, 5);
    if (map_has(&apples, key)) { // first
        let_spoiler_in();
        expect(map_get(&apples, same) == 5); // last
    }
    LET_GO();
}

static void sell_out(void) {
    // The same address with other contents is another key.
    char key[8] = "pears";
    map_del(&apples, key);
    strcpy(key, "apples");
    HOLD();
    map_del(&apples, key); // spoiler
    LET_GO();
}

int main(void) { return perform(look_up, sell_out); }
