package demo;

import java.util.Arrays;
import java.util.concurrent.locks.ReadWriteLock;
import java.util.concurrent.locks.ReentrantReadWriteLock;

/** Two threads that walk one list at once, each with its own cursor, while a third adds to it. */
public final class Main {
    private Main() {
    }

    public static void main(String[] arguments) {
        Sequence list = new Sequence();
        list.add("first");
        new Thread(new Session(list)).start();
        new Thread(new Session(list)).start();
        list.lock.writeLock().lock();
        try {
            list.add("second");
        } finally {
            list.lock.writeLock().unlock();
        }
    }
}

final class Sequence {
    final ReadWriteLock lock = new ReentrantReadWriteLock();
    int count;
    Object[] items = new Object[4];

    void add(Object item) {
        if (count == items.length) {
            items = Arrays.copyOf(items, count + 4);
        }
        items[count] = item;
        count++;
    }

    Object get(int index) {
        return items[index];
    }

    int size() {
        return count;
    }
}

final class Cursor {
    private Sequence list;
    private int index;

    Cursor(Sequence over) {
        list = over;
    }

    Object next() {
        return list.items[index++];
    }

    boolean hasNext() {
        return index < list.count;
    }

    Sequence list() {
        return list;
    }
}

final class Session implements Runnable {
    private Sequence list;

    Session(Sequence shared) {
        list = shared;
    }

    @Override
    public void run() {
        list.lock.readLock().lock();
        try {
            Cursor cursor = new Cursor(list);
            while (cursor.hasNext()) {
                cursor.next();
            }
        } finally {
            list.lock.readLock().unlock();
        }
    }
}
