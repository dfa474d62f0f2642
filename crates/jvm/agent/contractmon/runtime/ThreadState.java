package contractmon.runtime;

import java.lang.ref.WeakReference;
import java.util.concurrent.ConcurrentLinkedQueue;
import jdk.internal.misc.Unsafe;

/** What the hooks keep for one thread. */
final class ThreadState {
    private static final Unsafe MEMORY = Unsafe.getUnsafe();
    /** A subclass can override getId. */
    private static final long ID = MEMORY.objectFieldOffset(Thread.class, "tid");
    private static final ThreadLocal<ThreadState> OWN = new ThreadLocal<>();
    /** The threads whose end the monitor has yet to hear of. */
    private static final ConcurrentLinkedQueue<ThreadState> KNOWN = new ConcurrentLinkedQueue<>();

    final long id;
    final Record record = new Record();
    /** Inside a hook, or doing the agent's work. */
    boolean isMuted;
    /** The window that it last had an event in. */
    int window;
    /** It may be inside a watched call that began before the window did. */
    boolean mayBeEnclosed;
    int calls;
    int misses;

    /** The call that is about to be entered. Numbers stand for objects, since storing a reference costs more. */
    int site;
    int callee;
    /** 0 if the call is not to be recorded after all. */
    int callWindow;
    /** The arguments that are still to come, with one bit for each position. */
    int awaited;
    /** When it began, if it is being timed. */
    long start;
    /** Only for a callee that is special. */
    final Object[] objects = new Object[Plan.RESULT];

    private final WeakReference<Thread> thread;
    private volatile boolean isKnown;

    private ThreadState(Thread current) {
        id = idOf(current);
        thread = new WeakReference<>(current);
        // Such a thread only mounts virtual threads, and must not wait for anything meanwhile.
        isMuted = current.getClass().getName().equals("jdk.internal.misc.CarrierThread");
    }

    static long idOf(Thread thread) {
        return MEMORY.getLong(thread, ID);
    }

    static ThreadState current() {
        ThreadState own = OWN.get();
        if (own == null) {
            own = new ThreadState(Thread.currentThread());
            OWN.set(own);
        }
        return own;
    }

    static void forgetAll() {
        for (ThreadState other = KNOWN.poll(); other != null; other = KNOWN.poll()) {
            other.isKnown = false;
        }
    }

    /** Call it before each event. */
    void introduce(Window to) {
        if (window != to.number) {
            introduceAnew(to);
        }
    }

    private void introduceAnew(Window to) {
        // Each new thread looks at two old ones, which keeps the list within twice those that are alive.
        for (int looks = 0; looks < 2 && !isKnown; looks++) {
            ThreadState other = KNOWN.poll();
            Thread owner = other == null ? null : other.thread.get();
            if (owner != null && owner.isAlive()) {
                KNOWN.add(other);
            } else if (other != null && other.window == to.number) {
                to.add(record.begin(Record.END, other.id, 0, 0));
            }
        }
        if (!isKnown) {
            isKnown = true;
            KNOWN.add(this);
        }
        mayBeEnclosed = !to.isFromStart;
        if (to.add(record.begin(Record.NAME, id, 0, 0).text(Thread.currentThread().getName()))) {
            window = to.number;
        }
    }
}
