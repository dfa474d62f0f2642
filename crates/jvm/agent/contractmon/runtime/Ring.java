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
    /** In words, how much is fetched ahead at a time. */
    private static final int STRIDE = 128;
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
        long place = claim(window, record.length);
        if (place >= 0) {
            write(place, record);
        }
        return place >= 0;
    }

    boolean addShortEvent(int window, long header, long thread, long value) {
        long place = claim(window, 3);
        if (place >= 0) {
            MEMORY.putLong(null, addressOf(place + 1), thread);
            MEMORY.putLong(null, addressOf(place + 2), value);
            MEMORY.putLongRelease(null, addressOf(place), header | 3 << 8);
            Reference.reachabilityFence(mapping);
        }
        return place >= 0;
    }

    /** Returns the place of so many words, or -1. */
    private long claim(int window, int length) {
        while (true) {
            long head = get(HEAD);
            long place = head & PLACE;
            if (head >>> WINDOW_SHIFT != window || place + length > get(LIMIT)) {
                return -1;
            }
            if (swap(head, head + length)) {
                if ((place ^ place + length) >= STRIDE) {
                    fetchAhead(place + length);
                }
                return place;
            }
        }
    }

    /** The monitor's CPU had these lines last. Fetching many at once takes little longer than fetching one. */
    private void fetchAhead(long place) {
        for (int word = STRIDE; word < 2 * STRIDE; word += 8) {
            MEMORY.getLongOpaque(null, addressOf(place + word));
        }
    }

    private long addressOf(long place) {
        return base + DATA + 8 * (place & capacity - 1);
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
        for (int index = 1; index < record.length; index++) {
            MEMORY.putLong(null, addressOf(place + index), words[index]);
        }
        MEMORY.putLongRelease(null, addressOf(place), words[0] | (long) record.length << 8);
        Reference.reachabilityFence(mapping);
    }
}
