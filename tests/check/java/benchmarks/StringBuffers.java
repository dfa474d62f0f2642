package stringbuffers;

import common.Contract;

/** Appending asks for the other buffer's length, and then copies that many characters. */
final class StringBuffers {
    @Contract(clauses = "N = length() getChars(N, _, _);")
    static final class Buffer {
        private final char[] characters = new char[256];
        private int count;

        synchronized int length() { return count; }

        synchronized void getChars(int length, char[] into, int at) {
            for (int index = 0; index < length; index++) {
                into[at + index] = characters[index];
            }
        }

        synchronized void truncate() { count = 0; }

        synchronized void append(Buffer other) {
            /*fix synchronized (other) */ {
                int length = other.length();
                other.getChars(length, characters, count); // bug: Buffer_1
                count += length;
            }
        }
    }

    public static void main(String[] arguments) {
        Buffer first = new Buffer();
        Buffer second = new Buffer();
        new Thread(second::truncate).start();
        first.append(second);
    }
}
