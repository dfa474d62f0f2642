package common;

/** A library class whose own contract says that a read and the write after it belong together. */
@Contract(clauses = "get set;")
public class Cell {
    private int value;

    public synchronized int get() {
        return value;
    }

    public synchronized void set(int newValue) {
        value = newValue;
    }
}
