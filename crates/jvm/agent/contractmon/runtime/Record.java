package contractmon.runtime;

import java.util.Arrays;
import jdk.internal.misc.Unsafe;

/**
 * One record of the ring, while it is being put together. record.rs reads them.
 *
 * <p>A record is words of 8 bytes: a header, the thread's id, and then values. The header has the kind in its low
 * byte, then the length in 16 bits, then two numbers of 16 and 24 bits. A value's word has its tag in the low four
 * bits and its position in the next four. A number takes a second word, and a text takes a word for each four
 * characters.
 */
public final class Record {
    public static final int ENTER = 1;
    public static final int EXIT = 2;
    public static final int THROW = 3;
    public static final int ACQUIRE = 4;
    public static final int RELEASE = 5;
    public static final int WAIT_BEGIN = 6;
    public static final int WAIT_END = 7;
    public static final int WRITE = 8;
    public static final int READ = 9;
    public static final int FORK = 10;
    public static final int JOIN = 11;
    public static final int INITIALISING = 12;
    public static final int INITIALISED = 13;
    public static final int END = 14;
    public static final int NAME = 15;
    public static final int STACK = 16;
    public static final int ENCLOSED = 17;
    public static final int GUARD = 18;
    public static final int SNAPSHOT = 19;
    public static final int SITE = 20;
    public static final int CALLEE = 21;
    public static final int MISSES = 22;
    public static final int COST = 23;
    public static final int OPENED = 24;
    public static final int CLOSED = 25;
    public static final int REWRITTEN = 26;
    public static final int UNWATCHED = 27;
    public static final int STALE = 28;
    public static final int FRESH = 29;
    public static final int LOADED = 30;

    static final int UNREADABLE = 0;
    static final int NULL = 1;
    static final int NUMBER = 2;
    static final int BOXED = 3;
    static final int TEXT = 4;
    static final int OBJECT = 5;

    /** In an object's payload, below its id. An id of 0 says only that it is not null. */
    static final int HAS_OWN_EQUALS = 1;
    static final int IS_MUTABLE = 2;

    private static final int MAX_CHARACTERS = 4096;
    private static final Unsafe MEMORY = Unsafe.getUnsafe();
    private static final long FIRST_CHARACTER = firstCharacter();

    long[] words = new long[16];
    int length;
    private char[] characters = new char[0];

    /** The type of this constant differs from one JDK to the next. */
    private static long firstCharacter() {
        try {
            return ((Number) Unsafe.class.getField("ARRAY_CHAR_BASE_OFFSET").get(null)).longValue();
        } catch (ReflectiveOperationException missing) {
            throw new IllegalStateException(missing);
        }
    }

    /** Without the length. */
    static long header(int kind, int first, int second) {
        return kind | (long) first << 24 | (long) second << 40;
    }

    public Record begin(int kind, long thread, int first, int second) {
        words[0] = header(kind, first, second);
        words[1] = thread;
        length = 2;
        return this;
    }

    public Record number(long value) {
        return number(NUMBER, 0, value);
    }

    public Record text(String value) {
        return text(0, value);
    }

    Record value(int tag, int position, long payload) {
        reserve(1);
        words[length++] = tag | position << 4 | payload << 8;
        return this;
    }

    Record number(int tag, int position, long value) {
        value(tag, position, 0).reserve(1);
        words[length++] = value;
        return this;
    }

    Record text(int position, String value) {
        int count = Math.min(value.length(), MAX_CHARACTERS);
        int size = (count + 3) / 4;
        value(TEXT, position, count).reserve(size);
        if (characters.length < 4 * size) {
            characters = new char[8 * size];
        }
        value.getChars(0, count, characters, 0);
        for (int index = 0; index < size; index++) {
            words[length++] = MEMORY.getLong(characters, FIRST_CHARACTER + 8L * index);
        }
        return this;
    }

    private void reserve(int more) {
        if (length + more > words.length) {
            words = Arrays.copyOf(words, 2 * (length + more));
        }
    }
}
