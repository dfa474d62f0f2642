package coord03;

import common.Contract;

/** A reader takes the two coordinates one at a time, while a writer sets both. */
final class Coord03 {
    @Contract(clauses = "getX getY; getY getX;")
    static final class Coord {
        private double x;
        private double y;

        synchronized double getX() { return x; }

        synchronized double getY() { return y; }

        synchronized void set(double newX, double newY) {
            x = newX;
            y = newY;
        }
    }

    static final Coord POSITION = new Coord();

    static double distance() {
        /*fix synchronized (POSITION) */ {
            double x = POSITION.getX();
            return Math.hypot(x, POSITION.getY()); // bug: Coord_1
        }
    }

    public static void main(String[] arguments) {
        new Thread(() -> POSITION.set(1, 2)).start();
        new Thread(POSITION::getX).start();
        new Thread(Coord03::distance).start();
    }
}
