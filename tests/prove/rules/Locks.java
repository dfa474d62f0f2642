import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReentrantLock;
import java.util.concurrent.locks.ReentrantReadWriteLock;

//@ invariant left == right;
//= proved
class Reentrant {
    private int left;
    private int right;

    synchronized void add() {
        left++;
        synchronized (this) {
            peek();
        }
        right++;
    }

    synchronized int peek() {
        return left;
    }
}

//@ invariant left == right;
//= not_proved invariant: the invariant `left == right` may not hold when java.lang.Runnable.run is called
class CallsBack {
    private int left;
    private int right;

    synchronized void add(Runnable listener) {
        left++;
        try {
            listener.run();
        } finally {
            right++;
        }
    }
}

//@ invariant left == right;
//@ trust "java.lang.Runnable.run";
//= proved
class TrustsListener {
    private int left;
    private int right;

    synchronized void add(Runnable listener) {
        left++;
        try {
            listener.run();
        } finally {
            right++;
        }
    }
}

//@ invariant count >= 0;
//= may call back
class CheckBeforeCallback {
    private int count;

    synchronized void take(Runnable listener) {
        if (count > 0) {
            listener.run();
            count--;
        }
    }
}

//@ invariant count >= 0;
//= refuted invariant
class WaitsByAlias {
    private int count;

    synchronized void take(Object monitor) throws InterruptedException {
        if (count > 0) {
            TimeUnit.SECONDS.timedWait(monitor, 1);
            count--;
        }
    }
}

//@ invariant count >= 0;
//= refuted invariant
class WaitsInHelper {
    private int count;

    synchronized void take() throws InterruptedException {
        if (count > 0) {
            pause();
            count--;
        }
    }

    private void pause() throws InterruptedException {
        wait(10);
    }
}

//@ protects reads by readLock; protects writes by writeLock;
//@ invariant reads >= 0; invariant writes <= 0;
//= proved
class TwoLocks {
    private final Object readLock = new Object();
    private final Object writeLock = new Object();
    private int reads;
    private int writes;

    void swap() {
        synchronized (readLock) {
            synchronized (writeLock) {
                if (writes > -100) {
                    reads = -writes;
                }
            }
        }
    }
}

//= refuted access: MonitorOfLock.value
class MonitorOfLock {
    private final ReentrantLock lock = new ReentrantLock();
    private int value;

    void add() {
        lock.lock();
        value++;
        lock.unlock();
    }

    int get() {
        synchronized (lock) {
            return value;
        }
    }
}

//= refuted access: IgnoresTryLock.value
class IgnoresTryLock {
    private final Lock lock = new ReentrantLock();
    private int value;

    void add() {
        boolean isHeld = lock.tryLock();
        value++;
        if (isHeld) {
            lock.unlock();
        }
    }
}

//= access: OnlyReadLock.value
class OnlyReadLock {
    private final Lock lock = new ReentrantReadWriteLock().readLock();
    private int value;

    void add() {
        lock.lock();
        value++;
        lock.unlock();
    }
}

//= may be `lock` under another name
class UnlocksAlias {
    private final Lock lock = new ReentrantLock();
    private int value;

    void add(Lock other) {
        lock.lock();
        other.unlock();
        value++;
        lock.unlock();
    }
}

//= a turn of the loop may change whether `lock` is held
class UnlocksInLoop {
    private final Lock lock = new ReentrantLock();
    private int value;

    void add() {
        lock.lock();
        while (value++ < 3) {
            lock.unlock();
        }
    }
}

//@ invariant free > 0;
//= refuted invariant: the invariant `free > 0` may not hold when the class is initialized
class StaticDefault {
    private static int free;

    static synchronized void reset() {
        free = 1;
    }
}

//@ invariant free > 0;
//= proved
class StaticInitializer {
    private static final Object LOCK = new Object();
    private static int free = 3;

    static void reset() {
        synchronized (LOCK) {
            free = 1;
        }
    }
}

//@ invariant balance >= 0;
//= proved
class Account {
    private long balance;

    static void move(Account from, Account to, int amount) {
        synchronized (from) {
            synchronized (to) {
                if (amount > 0 && from.balance >= amount && to.balance < Integer.MAX_VALUE) {
                    from.balance -= amount;
                    to.balance += amount;
                }
            }
        }
    }
}

//@ invariant balance >= 0;
//= refuted invariant
class SameAccountTwice {
    private long balance;

    static void charge(SameAccountTwice first, SameAccountTwice second) {
        synchronized (first) {
            synchronized (second) {
                if (first.balance > 0 && second.balance > 0) {
                    first.balance--;
                    second.balance--;
                }
            }
        }
    }
}

//@ invariant level > 0;
//= refuted invariant: the invariant `level > 0` may not hold when the constructor returns
class Base {
    protected int level = 1;

    synchronized void reset() {
        level = 1;
    }
}

class Derived extends Base {
    Derived() {
        level = 0;
    }
}

//= proved
class KeepsOnlyHalves {
    private final Lock reader;
    private final Lock writer;
    private int value;

    KeepsOnlyHalves() {
        ReentrantReadWriteLock whole = new ReentrantReadWriteLock();
        reader = whole.readLock();
        writer = whole.writeLock();
    }

    int add() {
        writer.lock();
        value++;
        writer.unlock();
        reader.lock();
        int seen = value;
        reader.unlock();
        return seen;
    }
}

//= access: HalvesOfTwoLocks.value is read
class HalvesOfTwoLocks {
    private final Lock reader = new ReentrantReadWriteLock().readLock();
    private final Lock writer = new ReentrantReadWriteLock().writeLock();
    private int value;

    int add() {
        writer.lock();
        value++;
        writer.unlock();
        reader.lock();
        int seen = value;
        reader.unlock();
        return seen;
    }
}
