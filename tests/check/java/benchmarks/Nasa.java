package nasa;

import common.Atomic;
import common.Contract;

/** A task stores a value and then marks it achieved, while a daemon looks at both. */
final class Nasa {
    @Contract(clauses = "setValue(N, _) setAchieved(N);")
    static final class Table {
        private final int[] values = new int[16];
        private final boolean[] achieved = new boolean[16];

        @Atomic
        void setValue(int property, int value) { values[property] = value; }

        @Atomic
        void setAchieved(int property) { achieved[property] = true; }

        @Atomic
        boolean isBroken(int property, int actual) { return achieved[property] && values[property] != actual; }
    }

    static final class Task extends Thread {
        private final Table table;

        Task(Table table) { this.table = table; }

        @Override
        /*fix @Atomic */ public void run() {
            table.setValue(3, 42);
            table.setAchieved(3); // bug: Table_1
        }
    }

    public static void main(String[] arguments) {
        Table table = new Table();
        new Task(table).start();
        Thread daemon = new Thread() {
            @Override
            public void run() {
                while (!table.isBroken(3, 42)) {
                    Thread.onSpinWait();
                }
            }
        };
        daemon.setDaemon(true);
        daemon.start();
    }
}
