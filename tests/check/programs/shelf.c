/* A library whose names mislead, and with -DUSER a program that calls it. */
#include "../benchmarks/bench.h"

struct shelf { long books; };
long shelf_get(struct shelf *shelf);
void shelf_nudge(struct shelf *shelf, long books);
void shelf_set(struct shelf *shelf, long books);

#ifdef USER
static struct shelf shelf;
MUTEX(mutex);
API void up(void) { LOCKED(&mutex, shelf_nudge(&shelf, shelf_get(&shelf) + 1)); }
API void down(void) { LOCKED(&mutex, shelf_nudge(&shelf, shelf_get(&shelf) - 1)); }
API void show(void) { LOCKED(&mutex, shelf_set(&shelf, shelf_get(&shelf))); }
API void show_next(void) { LOCKED(&mutex, shelf_set(&shelf, shelf_get(&shelf) + 1)); }
int main(void) {}
#else
long shelf_get(struct shelf *shelf) { return shelf->books; }
void shelf_nudge(struct shelf *shelf, long books) { shelf->books = books; }
void shelf_set(struct shelf *shelf, long books) { printf("%ld of %ld\n", books, shelf->books); }
#endif
