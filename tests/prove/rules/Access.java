import java.util.concurrent.Executor;
import java.util.concurrent.Semaphore;
import javax.annotation.concurrent.GuardedBy;

//= proved
class Annotated {
    private final Object lock = new Object();
    @GuardedBy("lock") private int hits;
    @GuardedBy("this") private long total;
    @GuardedBy("Annotated.class") private static int made;
    private volatile boolean isOpen;
    private int limit;

    Annotated(int limit) {
        this.limit = limit;
        hits = 1;
        synchronized (Annotated.class) {
            made++;
        }
    }

    void hit() {
        synchronized (lock) {
            hits += isOpen ? limit : 0;
        }
        isOpen = true;
    }

    synchronized void add() {
        addLocked();
    }

    @GuardedBy("this")
    void addLocked() {
        total++;
    }

    static synchronized int made() {
        return made;
    }
}

//= refuted access: WrongLock.hits is written without the lock `lock`
class WrongLock {
    private final Object lock = new Object();
    @GuardedBy("lock") private int hits;

    synchronized void hit() {
        hits = 1;
    }
}

//= refuted precondition: CalledBare.addLocked is called without the lock `this`
class CalledBare {
    @GuardedBy("this") private long total;

    void add() {
        addLocked();
    }

    @GuardedBy("this")
    void addLocked() {
        total++;
    }
}

//= refuted access: OtherObject.value is read without the lock `this`
class OtherObject {
    private int value;

    synchronized void copy(OtherObject other) {
        value = other.value;
    }
}

//= proved
class BothObjects {
    private int value;

    synchronized void copy(BothObjects other) {
        synchronized (other) {
            value = other.value;
        }
    }
}

//= refuted access: StaticUnderInstance.next
class StaticUnderInstance {
    private static int next;

    static synchronized void reset() {
        next = 0;
    }

    synchronized int next() {
        return next++;
    }
}

//= refuted access: Exposed.value is written
class Exposed {
    int value;

    synchronized void add() {
        value++;
    }
}

class Meddler {
    void reset(Exposed exposed) {
        exposed.value = 0;
    }
}

//= refuted access: Inherited.value is written
class Inherited {
    protected int value;

    synchronized void add() {
        value++;
    }
}

class Heir extends Inherited {
    @Override
    void add() {
        value++;
    }
}

//= refuted access: Deferred.value is written
class Deferred {
    private int value;

    synchronized void later(Executor executor) {
        value = 0;
        executor.execute(() -> value++);
    }
}

//= proved
class DeferredWithLock {
    private int value;

    synchronized void later(Executor executor) {
        value = 0;
        executor.execute(new Runnable() {
            @Override
            public void run() {
                synchronized (DeferredWithLock.this) {
                    bump();
                }
            }
        });
    }

    private void bump() {
        value++;
    }
}

//= refuted access: HelperFromInner.value
class HelperFromInner {
    private int value;

    synchronized Runnable task() {
        bump();
        return new Runnable() {
            @Override
            public void run() {
                bump();
            }
        };
    }

    private void bump() {
        value++;
    }
}

//= access: HelperByReference.value
class HelperByReference {
    private int value;

    synchronized Runnable task() {
        bump();
        return this::bump;
    }

    private void bump() {
        value++;
    }
}

//= `this` escapes from its constructor
class StartsEarly implements Runnable {
    private int value;

    StartsEarly() {
        new Thread(this).start();
        value = 1;
    }

    @Override
    public synchronized void run() {
        value++;
    }
}

//= `this` escapes from its constructor
class EscapesInLambda {
    private final int step;
    private int value;

    EscapesInLambda(Executor executor) {
        executor.execute(() -> add());
        step = 1;
    }

    synchronized void add() {
        value += step;
    }
}

//= proved
class StartsLast {
    private final Thread worker = new Thread(() -> add());
    private int value;

    StartsLast() {
        value = 1;
        add();
        worker.start();
    }

    synchronized void add() {
        value++;
    }
}

//= not_proved access: ChangingLock.value
class ChangingLock {
    private volatile Object lock = new Object();
    private int value;

    void add() {
        synchronized (lock) {
            value++;
            lock = new Object();
        }
    }
}

//= Semaphore.acquireUninterruptibly gives is not modelled
class BySemaphore {
    private final Semaphore permit = new Semaphore(1);
    private int value;

    void add() {
        permit.acquireUninterruptibly();
        value++;
        permit.release();
    }
}

//= Reflective.value is used through reflection
class Reflective {
    private int value;

    synchronized void add() {
        value++;
    }

    void reset() throws ReflectiveOperationException {
        Reflective.class.getDeclaredField("value").setInt(this, 0);
    }
}

//= Native.reset is native
class Native {
    native void reset();
}

//= `clone` copies
class Cloned implements Cloneable {
    private int value;

    synchronized void add() {
        value++;
    }

    Object copy() throws CloneNotSupportedException {
        return super.clone();
    }
}

//= is recursive or too deep
class Recursive {
    private int value;

    synchronized void add(int times) {
        repeat(times);
    }

    private void repeat(int times) {
        value++;
        if (times > 0) {
            repeat(times - 1);
        }
    }
}

//= proved
class Logs {
    private static final java.util.logging.Logger LOG = java.util.logging.Logger.getLogger(Logs.class.getName());
    private int value;

    synchronized void add() {
        LOG.info("value " + value++);
    }
}

//= not_proved access: ByStamp.value is written without the lock `lock`
class ByStamp {
    private final java.util.concurrent.locks.StampedLock lock = new java.util.concurrent.locks.StampedLock();
    @GuardedBy("lock") private int value;

    void set() {
        long stamp = lock.writeLock();
        store();
        lock.unlockWrite(stamp);
    }

    void store() {
        value = 1;
    }
}
