package calls;

import java.util.List;
import java.util.function.IntConsumer;
import java.util.function.IntSupplier;
import common.Cell;

/** Sequences that are spread over each kind of call. Every scene has a cell of its own. */
final class Calls {
    interface Step {
        void finish(Cell cell, int seen);
    }

    static class Write implements Step {
        @Override
        public void finish(Cell cell, int seen) {
            cell.set(seen + 1); // bug: Cell_1
        }
    }

    /** Only ever given a private cell. */
    static final class Overwrite extends Write {
        @Override
        public void finish(Cell cell, int seen) { cell.set(seen); }
    }

    interface Doubling {
        default void twice(Cell cell, int seen) {
            cell.set(2 * seen); // bug: Cell_1
        }
    }

    static final Cell VIRTUAL = new Cell();
    static final Cell DEFAULT = new Cell();
    static final Cell LAMBDA = new Cell();
    static final Cell REFERENCE = new Cell();
    static final Cell CALLBACK = new Cell();
    static final Cell CAUGHT = new Cell();
    static final Cell THROWN = new Cell();
    static final Cell LOCKED = new Cell();

    static void update(Cell cell, Step step) {
        step.finish(cell, cell.get());
    }

    static void refuseOdd() {
        if (THROWN.get() % 2 == 1) {
            throw new IllegalStateException();
        }
        THROWN.set(1); // bug: Cell_1
    }

    static void run(Runnable action) { action.run(); }

    static /*fix synchronized */ void scenes() {
        update(VIRTUAL, new Write());
        update(new Cell(), new Overwrite());
        new Doubling() { }.twice(DEFAULT, DEFAULT.get());
        update(LAMBDA, (cell, seen) -> cell.set(seen - 1)); // bug: Cell_1

        IntSupplier read = REFERENCE::get;
        IntConsumer write = REFERENCE::set; // bug: Cell_1
        write.accept(read.getAsInt());

        int seen = CALLBACK.get();
        List.of(1, 2).forEach(step -> CALLBACK.set(seen + step)); // bug: Cell_1

        try {
            Integer.parseInt("x" + CAUGHT.get());
        } catch (NumberFormatException e) {
            CAUGHT.set(0); // bug: Cell_1
        }
        try {
            refuseOdd();
        } catch (IllegalStateException e) {
            THROWN.set(0); // bug: Cell_1
        }

        // One helper runs both, and only the lambda that needs the lock has it.
        run(() -> System.out.println("unlocked"));
        synchronized (LOCKED) {
            run(() -> LOCKED.set(LOCKED.get() + 1));
        }
    }

    public static void main(String[] arguments) {
        new Thread(Calls::scenes).start();
        new Thread(Calls::scenes).start();
    }
}
