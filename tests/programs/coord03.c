// Coord03: a point is written whole, but read one coordinate at a time.
#include "harness.h"

struct point {
    pthread_mutex_t lock;
    int x, y;
};

static struct point point = {PTHREAD_MUTEX_INITIALIZER, 0, 0};

static int read_field(struct point *point, int *field) {
    pthread_mutex_lock(&point->lock);
    int value = *field;
    pthread_mutex_unlock(&point->lock);
    return value;
}

API int get_x(struct point *point) { return read_field(point, &point->x); }
API int get_y(struct point *point) { return read_field(point, &point->y); }

API void set_xy(struct point *point, int x, int y) {
    pthread_mutex_lock(&point->lock);
    point->x = x;
    point->y = y;
    pthread_mutex_unlock(&point->lock);
}

static void read_point(void) {
    HOLD();
    int x = get_x(&point); // first
    let_spoiler_in();
    expect(get_y(&point) == x); // last
    LET_GO();
}

static void move_diagonally(void) {
    static int distance;
    distance++;
    HOLD();
    set_xy(&point, distance, distance); // spoiler
    LET_GO();
}

int main(void) { return perform(read_point, move_diagonally); }
