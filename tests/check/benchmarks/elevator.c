/* Two lifts see one waiting passenger, and both set off. */
#include <stdbool.h>

#include "bench.h"

enum { FLOORS = 8, LIFTS = 3 };
struct floor { pthread_mutex_t lock; bool up, down; };
struct controls { pthread_mutex_t claims; int count; struct floor floors[FLOORS]; };

API bool floor_wants_up(struct floor *floor) { bool wants; LOCKED(&floor->lock, wants = floor->up); return wants; }
API bool floor_wants_down(struct floor *floor) { bool wants; LOCKED(&floor->lock, wants = floor->down); return wants; }
API void floor_claim_up(struct floor *floor) { LOCKED(&floor->lock, floor->up = false); }
API void floor_claim_down(struct floor *floor) { LOCKED(&floor->lock, floor->down = false); }

API void begin_claim(struct controls *controls) { (void)controls; FIX(LOCK(&controls->claims)); }
API void end_claim(struct controls *controls) { (void)controls; FIX(UNLOCK(&controls->claims)); }

static void *lift(void *argument) {
    struct controls *controls = argument;
    for (int level = 0; level < controls->count; level++) {
        struct floor *floor = &controls->floors[level];
        begin_claim(controls);
        if (floor_wants_up(floor))
            floor_claim_up(floor); /* bug: claim_up */
        else if (floor_wants_down(floor))
            floor_claim_down(floor); /* bug: claim_down */
        end_claim(controls);
    }
    return NULL;
}

int main(void) {
    static struct controls controls = { .claims = PTHREAD_MUTEX_INITIALIZER, .count = FLOORS };
    pthread_t lifts[LIFTS];
    for (int i = 0; i < LIFTS; i++)
        pthread_create(&lifts[i], NULL, lift, &controls);
    for (int i = 0; i < LIFTS; i++)
        pthread_join(lifts[i], NULL);
}
