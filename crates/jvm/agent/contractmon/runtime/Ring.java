package contractmon.runtime;

import java.lang.ref.Reference;
import java.nio.Buffer;
import java.nio.ByteBuffer;
import jdk.internal.misc.Unsafe;

/**
 * The memory that is shared with the monitor: a page of control words, and then the records. ring.rs is the other end.
 *
 * <p>One word holds both the place of the next record and the number of the window that is open. So a thread claims
 * room and learns that its window is still open in one step, and the records are in the order of those steps.
 */
public final class Ring {
    /** Written by the monitor. */
    public static final int BEAT = 64;
    public static final int REQUEST = 72;
    private static final int LIMIT = 80;
    private static final int TAIL = 88;
    /** Written by the agent. */
    public static final int STATE = 128;
    private static final int LOST_NOTES = 136;
    private static final int HEAD = 0;

    private static final int DATA = 4096;
    private static final int WINDOW_SHIFT = 48;
    private static final long PLACE = (1L << WINDOW_SHIFT) - 1;
    private static final Unsafe MEMORY = Unsafe.getUnsafe();

    /** It is unmapped when it is collected, which cannot be while a thread uses this ring. */
    private final ByteBuffer mapping;
    private final long base;
    private final long capacity;

    public Ring(ByteBuffer mapping) {
        this.mapping = mapping;
        base = MEMORY.getLong(mapping, MEMORY.objectFieldOffset(Buffer.class, "address"));
        capacity = (mapping.capacity() - DATA) / 8;
        if (Long.bitCount(capacity) != 1) {
            throw new IllegalArgumentException("the ring has the wrong size");
        }
    }

    public long get(int word) {
        long value = MEMORY.getLongVolatile(null, base + word);
        Reference.reachabilityFence(mapping);
        return value;
    }

    public void set(int word, long value) {
        MEMORY.putLongVolatile(null, base + word, value);
        Reference.reachabilityFence(mapping);
    }

    /** Lets only this window's events in. 0 lets none in. */
    void admit(int window) {
        long head;
        do {
            head = get(HEAD);
        } while (!swap(head, head & PLACE | (long) window << WINDOW_SHIFT));
    }

    /** Returns false if the window is not open, or the monitor has granted no more room. */
    boolean addEvent(int window, Record record) {
        while (true) {
            long head = get(HEAD);
            if (head >>> WINDOW_SHIFT != window || (head & PLACE) + record.length > get(LIMIT)) {
                return false;
            }
            if (swap(head, head + record.length)) {
                write(head, record);
                return true;
            }
        }
    }

    boolean admits(int window) {
        return get(HEAD) >>> WINDOW_SHIFT == window;
    }

    /** Adds a record whatever window is open, in room that the monitor keeps from events. */
    public void addNote(Record record) {
        while (true) {
            long head = get(HEAD);
            if ((head & PLACE) + record.length > get(TAIL) + capacity) {
                set(LOST_NOTES, 1);
                return;
            }
            if (swap(head, head + record.length)) {
                write(head, record);
                return;
            }
        }
    }

    private boolean swap(long expected, long head) {
        boolean isSwapped = MEMORY.compareAndSetLong(null, base + HEAD, expected, head);
        Reference.reachabilityFence(mapping);
        return isSwapped;
    }

    /** The header goes last, since the monitor takes a record once that is not zero. */
    private void write(long place, Record record) {
        long[] words = record.words;
        long mask = capacity - 1;
        for (int index = 1; index < record.length; index++) {
            MEMORY.putLong(null, base + DATA + 8 * (place + index & mask), words[index]);
        }
        MEMORY.putLongRelease(null, base + DATA + 8 * (place & mask), words[0] | (long) record.length << 8);
        Reference.reachabilityFence(mapping);
    }
}
