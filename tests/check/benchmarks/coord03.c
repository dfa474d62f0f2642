/* A point is written whole and read in halves. */
#include "bench.h"

struct coord { pthread_mutex_t lock; int x, y; };
static struct coord point = { PTHREAD_MUTEX_INITIALIZER, 0, 0 };
FIX(static pthread_rwlock_t view = PTHREAD_RWLOCK_INITIALIZER;)

API int coord_x(struct coord *coord) { int x; LOCKED(&coord->lock, x = coord->x); return x; }
API int coord_y(struct coord *coord) { int y; LOCKED(&coord->lock, y = coord->y); return y; }
API void coord_set(struct coord *coord, int x, int y) { LOCKED(&coord->lock, coord->x = x, coord->y = y); }

static void *mover(void *unused) {
    FIX(pthread_rwlock_wrlock(&view));
    coord_set(&point, 1, 1);
    FIX(pthread_rwlock_unlock(&view));
    return unused;
}

static void *reader(void *unused) {
    FIX(pthread_rwlock_rdlock(&view));
    int x = coord_x(&point);
    int y = coord_y(&point); /* bug: read_xy */
    FIX(pthread_rwlock_unlock(&view));
    printf("%d %d\n", x, y);
    return unused;
}

int main(void) { RUN_BOTH(mover, reader, NULL); }
