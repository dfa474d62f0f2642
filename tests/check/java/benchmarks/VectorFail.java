package vectorfail;

import common.Contract;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.locks.ReadWriteLock;
import java.util.concurrent.locks.ReentrantReadWriteLock;

/** A pair is asked for its larger and its smaller element, while another thread replaces both. */
final class VectorFail {
    @Contract(clauses = "getMax getMin; getMin getMax;")
    static final class Pair {
        private int first;
        private int second;

        int getMax() { return Math.max(first, second); }

        int getMin() { return Math.min(first, second); }

        void setElements(int one, int other) {
            first = one;
            second = other;
        }
    }

    private final Pair pair = new Pair();
    private final ReadWriteLock lock = new ReentrantReadWriteLock();

    int read(boolean wantsMax) {
        lock.readLock().lock();
        try {
            return wantsMax ? pair.getMax() : 0;
        } finally {
            lock.readLock().unlock();
        }
    }

    int spread() {
        /*fix lock.readLock().lock(); */
        int max = read(true);
        lock.readLock().lock();
        int min = pair.getMin(); // bug: Pair_1
        lock.readLock().unlock();
        /*fix lock.readLock().unlock(); */
        return max - min;
    }

    void replace(int value) {
        lock.writeLock().lock();
        try {
            pair.setElements(value, 2 * value);
        } finally {
            lock.writeLock().unlock();
        }
    }

    public static void main(String[] arguments) {
        VectorFail shared = new VectorFail();
        CompletableFuture.runAsync(() -> shared.replace(7));
        CompletableFuture.supplyAsync(shared::spread).join();
    }
}
