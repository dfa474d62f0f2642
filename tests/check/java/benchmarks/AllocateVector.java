package allocatevector;

import common.Contract;

/** Two threads can find the same free block before either has marked it. */
final class AllocateVector {
    @Contract(clauses = "X = findFree() markUsed(X);")
    static final class Blocks {
        private final boolean[] used = new boolean[64];

        synchronized int findFree() {
            for (int block = 0; block < used.length; block++) {
                if (!used[block]) {
                    return block;
                }
            }
            return -1;
        }

        synchronized void markUsed(int block) { used[block] = true; }
    }

    static final class Allocator extends Thread {
        private final Blocks blocks;

        Allocator(Blocks blocks) { this.blocks = blocks; }

        @Override
        public void run() {
            /*fix synchronized (blocks) */ {
                int block = blocks.findFree();
                if (block >= 0) {
                    blocks.markUsed(block); // bug: Blocks_1
                }
            }
        }
    }

    public static void main(String[] arguments) throws InterruptedException {
        Blocks blocks = new Blocks();
        Thread[] threads = {new Allocator(blocks), new Allocator(blocks)};
        for (Thread thread : threads) {
            thread.start();
        }
        for (Thread thread : threads) {
            thread.join();
        }
        // The others are done, so this needs no lock.
        blocks.markUsed(blocks.findFree());
    }
}
