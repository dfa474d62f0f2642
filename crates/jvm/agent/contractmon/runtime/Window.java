package contractmon.runtime;

/** A stretch of time in which every event of some groups of clauses is recorded. Losing one ends it. */
public final class Window {
    /** Why a window ended. */
    public static final int ASKED = 0;
    static final int FULL = 1;
    private static final int FAILED = 2;

    /** A call's token has room for this much of its window's number. */
    static final int MAX_NUMBER = 0xffff;
    private static final long MAX_WAIT_NANOS = 1_000_000_000L;
    private static int lastNumber;

    final int number;
    final int groups;
    final Plan plan;
    final Ids ids = new Ids();
    /** No call can have begun before it. */
    final boolean isFromStart;
    /** Set by a hook that has no stack left to close the window with. */
    volatile boolean hasFailed;

    private final Ring ring;
    private final long openedAt = System.nanoTime();
    private boolean isClosed;

    private Window(Ring ring, Plan plan, int groups, boolean isFromStart) {
        this.ring = ring;
        this.plan = plan;
        this.groups = groups;
        this.isFromStart = isFromStart;
        lastNumber = lastNumber % MAX_NUMBER + 1;
        number = lastNumber;
    }

    /** The last window must have been closed. Only the session's thread calls this. */
    public static Window open(Ring ring, Plan plan, int groups, boolean isFromStart) {
        Window window = new Window(ring, plan, groups, isFromStart);
        ring.addNote(new Record().begin(Record.OPENED, 0, isFromStart ? 1 : 0, 0).number(groups));
        // The hooks go on first, so that no event is missed once any is recorded.
        Hooks.window = window;
        Hooks.enabled = groups;
        ring.admit(window.number);
        return window;
    }

    public synchronized void close(int why) {
        if (!isClosed) {
            ring.admit(0);
            Hooks.enabled = 0;
            Hooks.window = null;
            ring.addNote(new Record().begin(Record.CLOSED, 0, why, 0).number(System.nanoTime() - openedAt));
            isClosed = true;
        }
    }

    public void closeIfFailed() {
        if (hasFailed) {
            close(FAILED);
        }
    }

    /** Returns whether it was recorded. */
    boolean add(Record record) {
        return ring.addEvent(number, record) || addWhenFull(record);
    }

    /** For a record of the current thread with one word of a value. Returns false if there is no room just now. */
    boolean addShort(long header, long value) {
        return ring.addShortEvent(number, header, ThreadState.idOf(Thread.currentThread()), value);
    }

    private boolean addWhenFull(Record record) {
        long start = System.nanoTime();
        while (ring.admits(number)) {
            if (ring.addEvent(number, record)) {
                return true;
            }
            if (plan.waitsForRoom && System.nanoTime() - start < MAX_WAIT_NANOS) {
                // Parking would use up a permit of the program's, and sleeping its interrupt.
                Thread.yield();
            } else {
                close(FULL);
            }
        }
        return false;
    }
}
