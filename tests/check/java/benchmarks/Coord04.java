package coord04;

import common.Atomic;
import common.Contract;

/** A reset clears one coordinate and then the other, while another thread swaps them. */
final class Coord04 {
    @Contract(clauses = "resetX resetY; resetY resetX;")
    static final class Coord {
        private int x = 1;
        private int y = 2;

        @Atomic
        void resetX() { x = 0; }

        @Atomic
        void resetY() { y = 0; }

        @Atomic
        void swap() {
            int old = x;
            x = y;
            y = old;
        }
    }

    /*fix @Atomic */ static void reset(Coord coord) {
        coord.resetX();
        coord.resetY(); // bug: Coord_1
    }

    public static void main(String[] arguments) {
        Coord coord = new Coord();
        new Thread(coord::swap).start();
        reset(coord);
    }
}
