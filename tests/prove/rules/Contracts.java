//@ invariant count >= 0;
//@ method take(n) { requires n >= 0; ensures result ==> count == old(count) - n; ensures !result ==> count < n; }
//@ method drop { requires locked(this) && count > 0; ensures count == old(count) - 1; }
//= proved
class Stock {
    private int count;

    synchronized boolean take(int amount) {
        if (count < amount) {
            return false;
        }
        count -= amount;
        return true;
    }

    synchronized void takeOne() {
        if (count > 0) {
            drop();
        }
    }

    private void drop() {
        count--;
    }
}

//@ method get { ensures result == count; }
//= well_formed: the contract is ill formed: `count` is read where
class PromisesTooLate {
    private int count;

    int get() {
        synchronized (this) {
            return count++;
        }
    }
}

//@ protects count;
//@ invariant count <= limit;
//= well_formed: the contract is ill formed: `limit` is read where
class InvariantOutsideFootprint {
    private int count;
    private int limit;

    synchronized void reset() {
        limit = count;
    }
}

//@ protects count;
//@ invariant acc(other);
//= the invariant claims ClaimsTooMuch.other, which is not in the footprint
class ClaimsTooMuch {
    private int count;
    private int other;
}

//@ protects elems(items);
//= well_formed: the contract is ill formed: `items` is read where
class FootprintNotFramed {
    private int[] items = new int[1];

    void replace() {
        items = new int[2];
    }
}

//@ protects count;
//@ invariant 10 / count > 0;
//= may divide by zero
class DividesInInvariant {
    private int count = 1;
}

//@ method set(value) { requires value > 0 && value < 0; }
//= the precondition of Impossible.set can never hold
class Impossible {
    private int count;

    void set(int value) {
        count = value;
    }
}

//@ protects left, right;
//@ read protects left;
//@ read invariant left > 0;
//= the invariant does not imply the readers' `left > 0`
class ReadersKnowMore {
    private int left;
    private int right;
}

//@ method bump { requires acc(left) && acc(right); writes left; }
//= refuted writes: WritesMore.right is not in the `writes` of the method
class WritesMore {
    private int left;
    private int right;

    void bump() {
        left++;
        right++;
    }
}

//@ pure sum { requires read(left) && read(right); reads left; }
//= refuted reads: ReadsMore.right is not in `reads`
class ReadsMore {
    private int left;
    private int right;

    int sum() {
        return left + right;
    }
}

//@ predicate inv() { reads left; returns acc(left) && acc(right); }
//= refuted reads: `inv` depends on PredicateReadsMore.right
class PredicateReadsMore {
    private int left;
    private int right;
}

//@ method bump { requires acc(left); writes left; ensures acc(left); }
//@ method both { requires acc(left) && acc(right); ensures right == old(right); }
//= proved
class Framed {
    private int left;
    private int right;

    void bump() {
        left = 1;
    }

    void both() {
        bump();
    }
}

//@ method bump { requires acc(left); writes left; }
//@ method both { requires acc(left); ensures left == 1; }
//= refuted postcondition: the postcondition `left == 1`
class GoesByContract {
    private int left;

    void bump() {
        left = 1;
    }

    void both() {
        bump();
    }
}

//@ invariant count >= 0;
//@ method reset(n) { requires locked(this); ensures count == 0; }
//= refuted invariant
class CalleeThrows {
    private int count;

    synchronized void clear(int divisor) {
        reset(divisor);
    }

    private void reset(int divisor) {
        count = -1;
        count = 0 / divisor;
    }
}

//@ method down(n) { requires n >= 0; ensures result == 0; }
//= proved
class RecursesByContract {
    int down(int steps) {
        return steps == 0 ? 0 : down(steps - 1);
    }
}

//@ method next { ensures result > 0; }
//= refuted postcondition: the postcondition `result > 0`
interface Source {
    int next();
}

class ZeroSource implements Source {
    @Override
    public int next() {
        return 0;
    }
}

//@ method use(source) { ensures result > 0; }
//= its proof relies on Source, which is not proved
class UsesSource {
    int use(Source source) {
        return source.next();
    }
}

//@ method fill(a) { requires a != null && acc(elems(a)); ensures forall i: 0 <= i && i < a.length ==> a[i] == 7;
//@     loop { invariant 0 <= index && forall i: 0 <= i && i < index && i < a.length ==> a[i] == 7; } }
//@ method first { ensures result == 7; }
//= proved
class Fills {
    static void fill(int[] values) {
        for (int index = 0; index < values.length; index++) {
            values[index] = 7;
        }
    }

    static int first() {
        int[] values = new int[3];
        fill(values);
        return values[0];
    }
}

//@ method run { requires acc(count); }
//= goes where its start is not seen
class Submitted implements Runnable {
    private int count;

    static void start(java.util.concurrent.Executor executor) {
        Submitted task = new Submitted();
        executor.execute(task);
        executor.execute(task);
    }

    @Override
    public void run() {
        count++;
    }
}

//@ method run { requires acc(count); }
//= proved
class Worker extends Thread {
    private int count;

    static void launch() {
        for (int index = 0; index < 4; index++) {
            Worker worker = new Worker();
            worker.count = index;
            worker.start();
        }
    }

    @Override
    public void run() {
        count++;
    }
}

//@ predicate valid() = next == null || next.valid();
//= `valid` is recursive
class Linked {
    private Linked next;
}

//@ method bump { writes left; }
//= refuted writes: LockedWritesMore.right
class LockedWritesMore {
    private int left;
    private int right;

    synchronized void bump() {
        left++;
        right++;
    }
}

//@ method descend(n) { requires locked(this); }
//= refuted access: BreaksDeepDown.other
class BreaksDeepDown {
    private static int other;
    private int count;

    synchronized void start() {
        descend(0);
    }

    private void descend(int depth) {
        count++;
        if (depth == 0) {
            descend(1);
        } else {
            other++;
        }
    }
}
