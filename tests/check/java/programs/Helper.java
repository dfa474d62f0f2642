package library;

import common.Cell;

/** The part of the library that is in another file. */
final class Helper {
    static void write(Cell cell, int seen) {
        cell.set(seen + 1);
    }
}
