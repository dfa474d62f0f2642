/* Each sequence has one kind of control flow between its calls, and an object of its own. */
#include <sys/stat.h>

#include "cell.h"

static struct cell tail, table, cold, looped, recursive, pointed, stopped;
MUTEX(outer);

API void set_by_tail_call(struct cell *cell) { cell_set(cell, 1); /* bug: update */ }
API void through_tail_call(void) { cell_get(&tail); set_by_tail_call(&tail); }

API void through_jump_table(void) {
    long value = cell_get(&table);
    switch (choice) {
    case 0: puts("zero"); break;
    case 1: printf("%ld\n", value); break;
    case 2: putchar('2'); break;
    case 3: cell_set(&table, value); /* bug: update */ break;
    case 4: fflush(stdout); break;
    case 5: perror("five"); break;
    }
    choice = 0;
}

API __attribute__((cold)) void complain(void) { puts("rare"); }
API void through_cold_part(void) {
    long value = cell_get(&cold);
    if (value < 0) {
        complain();
        cell_set(&cold, -value); /* bug: update */
    }
    choice = 1;
}

API void through_loop(void) {
    long value = 0;
    while (choice) {
        cell_set(&looped, value); /* bug: update */
        value = cell_get(&looped);
    }
}

API void through_recursion(int depth) {
    if (depth == 0) {
        cell_get(&recursive);
        return;
    }
    through_recursion(depth - 1);
    if (choice)
        cell_set(&recursive, depth); /* bug: update */
    choice = 2;
}

API void set_by_pointer(struct cell *cell) { cell_set(cell, 2); /* bug: update */ choice = 3; }
API void through_pointer(void (*finish)(struct cell *)) { cell_get(&pointed); finish(&pointed); }

API void through_library(void) {
    umask(0);
    umask(022); /* bug: swap_mask */
    choice = 4;
}

/* Nothing tells the compiler that this never returns. No sequence goes past it. */
API void give_up(void) { abort(); }
API void past_no_return(void) {
    if (choice) {
        cell_get(&stopped);
        give_up();
    }
    cell_set(&stopped, 0);
}

static void work(void) {
    FIX(LOCK(&outer));
    through_tail_call();
    through_jump_table();
    through_cold_part();
    through_loop();
    through_recursion(choice);
    through_pointer(set_by_pointer);
    through_library();
    FIX(UNLOCK(&outer));
    past_no_return();
}

TWO_THREADS(work)
