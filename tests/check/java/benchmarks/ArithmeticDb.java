package arithmeticdb;

import common.Atomic;
import common.Contract;

/** A table of results: a key is chosen and then taken, and a row is looked for and then read. */
final class ArithmeticDb {
    @Contract(clauses = "maxKey insert; true = has(K) get(K);")
    static final class Table {
        private final int[] rows = new int[100];
        private int highest;

        @Atomic
        int maxKey() { return highest; }

        @Atomic
        void insert(int key, int value) {
            rows[key] = value;
            highest = Math.max(highest, key);
        }

        @Atomic
        boolean has(int key) { return rows[key] != 0; }

        @Atomic
        int get(int key) { return rows[key]; }

        @Atomic
        void remove(int key) { rows[key] = 0; }
    }

    static final Table RESULTS = new Table();

    /*fix @Atomic */ static int store(int value) {
        int key = RESULTS.maxKey() + 1;
        RESULTS.insert(key, value); // bug: Table_1
        return key;
    }

    /*fix @Atomic */ static int cached(int key) {
        return RESULTS.has(key) ? RESULTS.get(key) : 0; // bug: Table_2
    }

    public static void main(String[] arguments) {
        for (int client = 0; client < 4; client++) {
            int operand = client;
            new Thread(() -> {
                int key = store(operand * operand + cached(operand));
                RESULTS.remove(key);
            }).start();
        }
    }
}
