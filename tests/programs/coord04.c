// Coord04: a point is reset one coordinate at a time, and a swap in between leaves it off the origin.
#include "harness.h"

struct point {
    pthread_mutex_t lock;
    int x, y;
};

static struct point point = {PTHREAD_MUTEX_INITIALIZER, 0, 0};

static void clear_field(struct point *point, int *field) {
    pthread_mutex_lock(&point->lock);
    *field = 0;
    pthread_mutex_unlock(&point->lock);
}

API void reset_x(struct point *point) { clear_field(point, &point->x); }
API void reset_y(struct point *point) { clear_field(point, &point->y); }

API void swap(struct point *point) {
    pthread_mutex_lock(&point->lock);
    int x = point->x;
    point->x = point->y;
    point->y = x;
    pthread_mutex_unlock(&point->lock);
}

static void reset(void) {
    HOLD();
    point.y = 7;
    reset_x(&point); // first
    let_spoiler_in();
    reset_y(&point); // last
    expect(point.x == 0);
    LET_GO();
}

static void mirror(void) {
    HOLD();
    swap(&point); // spoiler
    LET_GO();
}

int main(void) { return perform(reset, mirror); }
