package library;

import common.Cell;

/** A library with no main. Its sequences lie in one method, in one class, and across two. */
final class Library {
    private final Cell near = new Cell();
    private final Cell apart = new Cell();
    private final Cell far = new Cell();

    public /*fix synchronized */ void inOneMethod() {
        near.set(near.get() + 1); // bug: Cell_1
    }

    public /*fix synchronized */ void inOneClass() {
        write(apart.get());
    }

    private void write(int seen) {
        apart.set(seen + 1); // bug: Cell_1
    }

    public /*fix synchronized */ void acrossClasses() {
        Helper.write(far, far.get());
    }
}
