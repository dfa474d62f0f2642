package knight;

import common.Contract;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReentrantLock;

/** Solvers keep the fewest moves to each square, and a worse count can replace a better one. */
final class Knight {
    @Contract(clauses = "best(S) setBest(S, _);")
    static final class Board {
        private final int[] moves = new int[64];

        synchronized int best(int square) { return moves[square]; }

        synchronized void setBest(int square, int count) { moves[square] = count; }
    }

    static final Board BOARD = new Board();
    static final Lock LOCK = new ReentrantLock();

    static boolean improve(int square, int count) {
        /*fix LOCK.lock(); */
        try {
            int best = BOARD.best(square);
            if (best != 0 && best <= count) {
                return false;
            }
            BOARD.setBest(square, count); // bug: Board_1
            return true;
        } finally {
            /*fix LOCK.unlock(); */
        }
    }

    static void solve(int square, int count) {
        if (square < 64 && improve(square, count)) {
            new Thread(() -> solve(square + 10, count + 1)).start();
            solve(square + 17, count + 1);
        }
    }

    public static void main(String[] arguments) {
        solve(0, 1);
    }
}
