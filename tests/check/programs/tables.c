/* Functions that are reached only through tables, which are indexed or walked. */
#include "cell.h"

MUTEX(outer);

#define ACTION(name) \
    static struct cell name##_cell; \
    API void name(void) { cell_set(&name##_cell, cell_get(&name##_cell) + 1); choice = 0; }
#define IDLE(number) API void idle##number(void) { choice = number; }

IDLE(0) IDLE(1) IDLE(2) IDLE(3) IDLE(4) IDLE(5) IDLE(6) IDLE(7) IDLE(8) IDLE(9)
ACTION(indexed) /* bug: update */
ACTION(in_record) /* bug: update */
ACTION(walked) /* bug: update */
ACTION(on_stack) /* bug: update */
ACTION(on_heap) /* bug: update */
ACTION(in_list) /* bug: update */
ACTION(returned) /* bug: update */
/* These lie beside the others, and only the main thread calls them. */
ACTION(other_field)
ACTION(other_table)

typedef void action(void);
struct command { const char *name; action *run, *undo; };
struct hook { struct hook *next; action *run; };

action *const actions[] = { idle0, idle1, idle2, idle3, idle4, idle5, idle6, idle7, idle8, idle9, indexed };
action *const later[] = { idle0, other_table };
const struct command commands[] = { { "a", idle0, idle1 }, { "b", in_record, other_field } };
struct command steps[] = { { "a", idle0, idle1 }, { "b", idle2, other_field }, { "c", walked, idle1 }, { 0 } };
static action **registered;
static int count;
static struct hook *hooks;

API void add(action *run) { registered[count++] = run; }
API action *pick(void) { return choice ? returned : idle3; }
API void add_hook(action *run) {
    struct hook *hook = malloc(sizeof *hook);
    *hook = (struct hook){ hooks, run };
    hooks = hook;
}

static void *worker(void *unused) {
    action *local[] = { idle4, idle5, on_stack };
    FIX(LOCK(&outer));
    actions[choice]();
    commands[choice].run();
    for (struct command *step = steps; step->name; step++)
        step->run();
    local[choice]();
    for (int index = 0; index < count; index++)
        registered[index]();
    for (struct hook *hook = hooks; hook; hook = hook->next)
        hook->run();
    pick()();
    FIX(UNLOCK(&outer));
    return unused;
}

int main(void) {
    registered = calloc(4, sizeof *registered);
    add(idle6);
    add(on_heap);
    add_hook(in_list);
    add_hook(idle7);
    RUN_BOTH(worker, worker, NULL);
    commands[choice].undo();
    later[choice]();
}
