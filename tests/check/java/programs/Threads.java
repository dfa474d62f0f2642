package threads;

import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import common.Cell;

/** Threads that overlap, and threads that do not. Every scene has a cell of its own. */
final class Threads {
    static final Cell EARLY = new Cell();
    static final Cell JOINED = new Cell();
    static final Cell FUTURE = new Cell();
    static final Cell QUEUED = new Cell();
    static final Cell POOLED = new Cell();
    static final Cell ALL = new Cell();
    static final Cell LATCHED = new Cell();
    static final ThreadLocal<Cell> LOCAL = ThreadLocal.withInitial(Cell::new);

    static {
        EARLY.set(EARLY.get() + 1);
    }

    static void bump(Cell cell) { cell.set(cell.get() + 1); }

    /** Each has a cell that it was given, and one of its own making. */
    static final class Worker implements Runnable {
        private final Cell given;
        private final Cell own = new Cell();

        Worker(Cell given) { this.given = given; }

        @Override
        public void run() {
            given.set(given.get() + 1);
            own.set(own.get() + 1);
            bump(new Cell());
            bump(LOCAL.get());
            EARLY.set(0);
        }
    }

    public static void main(String[] arguments) throws InterruptedException, ExecutionException {
        bump(EARLY);
        Thread writer = new Thread(() -> JOINED.set(1));
        writer.start();
        /*fix writer.join(); */
        JOINED.set(JOINED.get() + 1); // bug: Cell_1
        writer.join();

        ExecutorService pool = Executors.newFixedThreadPool(4);
        Future<?> future = pool.submit(() -> bump(FUTURE));
        future.get();
        bump(FUTURE);

        Callable<Integer> task = () -> {
            /*fix synchronized (ALL) */ {
                ALL.set(ALL.get() + 1); // bug: Cell_1
            }
            return 0;
        };
        pool.invokeAll(List.of(task, task));
        bump(ALL);

        for (int turn = 0; turn < 4; turn++) {
            pool.execute(() -> {
                /*fix synchronized (POOLED) */ {
                    POOLED.set(POOLED.get() + 1); // bug: Cell_1
                }
            });
        }
        pool.shutdown();
        pool.awaitTermination(1, TimeUnit.MINUTES);
        bump(POOLED);

        ExecutorService single = Executors.newSingleThreadExecutor();
        single.execute(() -> bump(QUEUED));
        single.execute(() -> bump(QUEUED));

        CountDownLatch done = new CountDownLatch(1);
        new Thread(() -> {
            LATCHED.set(LATCHED.get() + 1);
            done.countDown();
        }).start();
        done.await();
        LATCHED.set(LATCHED.get() + 1);

        new Thread(new Worker(new Cell())).start();
        new Thread(new Worker(new Cell())).start();
    }
}
