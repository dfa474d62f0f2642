package locks;

import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Semaphore;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.Condition;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReadWriteLock;
import java.util.concurrent.locks.ReentrantLock;
import java.util.concurrent.locks.ReentrantReadWriteLock;
import common.Cell;

/** Each kind of lock, held rightly and wrongly. Every scene has a cell of its own. */
final class Locks {
    private final Cell tried = new Cell();
    private final Cell read = new Cell();
    private final Cell split = new Cell();
    private final Cell waited = new Cell();
    private final Cell awaited = new Cell();
    private final Cell permitted = new Cell();
    private final Cell ownLock = new Cell();
    private final Object left = new Object();
    private final Object right = new Object();
    private final Lock lock = new ReentrantLock();
    private final Condition changed = lock.newCondition();
    private final ReadWriteLock both = new ReentrantReadWriteLock();
    private final Lock reading = both.readLock();
    private final Lock writing = both.writeLock();
    private final Semaphore permit = new Semaphore(1);

    void attempt() {
        if (lock.tryLock()) {
            try {
                tried.set(tried.get() + 1); // bug: Cell_1
            } finally {
                lock.unlock();
            }
        } else {
            /*fix lock.lock(); */
            tried.set(tried.get() - 1); // bug: Cell_1
            /*fix lock.unlock(); */
        }
    }

    void underReadLock() {
        /*fix writing.lock(); */
        reading.lock();
        read.set(read.get() + 1); // bug: Cell_1
        reading.unlock();
        /*fix writing.unlock(); */
    }

    void twoLocks() {
        synchronized (left) {
            split.set(split.get() + 1); // bug: Cell_1
        }
        synchronized (right) {
            /*fix synchronized (left) */ {
                split.set(0);
            }
        }
    }

    synchronized void waits() throws InterruptedException {
        int seen = waited.get();
        wait(1);
        /*fix seen = waited.get(); */
        waited.set(seen + 1); // bug: Cell_1
    }

    void awaits() throws InterruptedException {
        lock.lock();
        try {
            int seen = awaited.get();
            changed.await(1, TimeUnit.SECONDS);
            /*fix seen = awaited.get(); */
            awaited.set(seen + 1); // bug: Cell_1
        } finally {
            lock.unlock();
        }
    }

    void withPermit() throws InterruptedException {
        permit.acquire();
        permitted.set(permitted.get() + 1);
        permit.release();
    }

    void lockOfItsOwn() {
        synchronized (new Object()) {
            /*fix synchronized (Locks.class) */ {
                ownLock.set(ownLock.get() + 1); // bug: Cell_1
            }
        }
    }

    public static void main(String[] arguments) {
        Locks scenes = new Locks();
        Callable<Void> all = () -> {
            scenes.attempt();
            scenes.underReadLock();
            scenes.twoLocks();
            scenes.waits();
            scenes.awaits();
            scenes.withPermit();
            scenes.lockOfItsOwn();
            return null;
        };
        ExecutorService pool = Executors.newFixedThreadPool(2);
        pool.submit(all);
        pool.submit(all);
    }
}
