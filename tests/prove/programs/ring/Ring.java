package demo;

import java.util.concurrent.locks.Condition;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReentrantLock;

/** A bounded buffer on an explicit lock with two conditions. */
public final class Ring {
    private final Lock lock = new ReentrantLock();
    private final Condition hasRoom = lock.newCondition();
    private final Condition hasItem = lock.newCondition();
    private final long[] items;
    private int head;
    private int tail;
    private int count;

    public Ring(int capacity) {
        if (capacity <= 0 || capacity > 1 << 20) {
            throw new IllegalArgumentException("capacity " + capacity);
        }
        items = new long[capacity];
    }

    public void put(long item) throws InterruptedException {
        lock.lock();
        try {
            while (count == items.length) {
                hasRoom.await();
            }
            items[tail] = item;
            if (++tail == items.length) {
                tail = 0;
            }
            count++;
            hasItem.signal();
        } finally {
            lock.unlock();
        }
    }

    public long take() throws InterruptedException {
        lock.lockInterruptibly();
        try {
            while (count == 0) {
                hasItem.await();
            }
            long item = items[head];
            head = (head + 1) % items.length;
            count--;
            hasRoom.signal();
            return item;
        } finally {
            lock.unlock();
        }
    }

    public int sizeIfFree() {
        if (!lock.tryLock()) {
            return -1;
        }
        int size = count;
        lock.unlock();
        return size;
    }
}
