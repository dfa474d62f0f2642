package local;

import common.Contract;

/** An increment goes through a local copy, with the lock released in between. */
final class Local {
    @Contract(clauses = "getValue setValue; setValue getValue;")
    static final class Cell {
        private int value;

        int getValue() { return value; }

        void setValue(int newValue) { value = newValue; }
    }

    static final Cell CELL = new Cell();

    static void increment() {
        /*fix synchronized (CELL) */ {
            int copy;
            synchronized (CELL) {
                copy = CELL.getValue();
            }
            copy++;
            synchronized (CELL) {
                CELL.setValue(copy); // bug: Cell_1
            }
        }
    }

    public static void main(String[] arguments) {
        new Thread(Local::increment).start();
        new Thread(Local::increment).start();
    }
}
