/* A recursive search for a knight's shortest paths overwrites a better result with its own. */
#include "bench.h"

enum { SIDE = 5 };
struct board { pthread_mutex_t lock; int moves[SIDE * SIDE]; };
static struct board board = { .lock = PTHREAD_MUTEX_INITIALIZER };
MUTEX(solution);

API int best_get(struct board *board, int square) { int moves; LOCKED(&board->lock, moves = board->moves[square]); return moves; }
API void best_set(struct board *board, int square, int moves) { LOCKED(&board->lock, board->moves[square] = moves); }

static int improves(int square, int moves) {
    FIX(LOCK(&solution));
    int best = best_get(&board, square);
    int is_better = best == 0 || moves < best;
    if (is_better)
        best_set(&board, square, moves); /* bug: improve */
    FIX(UNLOCK(&solution));
    return is_better;
}

static void visit(int x, int y, int moves) {
    static const int steps[][2] = { {1, 2}, {2, 1}, {-1, 2}, {-2, 1}, {1, -2}, {2, -1}, {-1, -2}, {-2, -1} };
    if (x < 0 || y < 0 || x >= SIDE || y >= SIDE || !improves(x * SIDE + y, moves))
        return;
    for (int i = 0; i < 8; i++)
        visit(x + steps[i][0], y + steps[i][1], moves + 1);
}

static void *solve(void *unused) {
    visit(0, 0, 1);
    return unused;
}

int main(void) { RUN_BOTH(solve, solve, NULL); }
