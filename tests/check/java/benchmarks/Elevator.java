package elevator;

import common.Contract;

/** Two lifts can both see that a floor has called, and both claim it. */
final class Elevator {
    @Contract(clauses = "true = wantsUp claimUp; true = wantsDown claimDown;")
    static final class Floor {
        private boolean up = true;
        private boolean down = true;

        synchronized boolean wantsUp() { return up; }

        synchronized boolean wantsDown() { return down; }

        synchronized void claimUp() { up = false; }

        synchronized void claimDown() { down = false; }
    }

    static final class Lift implements Runnable {
        private final Floor[] floors;

        Lift(Floor[] floors) { this.floors = floors; }

        @Override
        public void run() {
            for (Floor floor : floors) {
                /*fix synchronized (floor) */ {
                    if (floor.wantsUp()) {
                        floor.claimUp(); // bug: Floor_1
                    } else if (floor.wantsDown()) {
                        floor.claimDown(); // bug: Floor_2
                    }
                }
            }
        }
    }

    public static void main(String[] arguments) {
        Floor[] floors = new Floor[8];
        for (int level = 0; level < floors.length; level++) {
            floors[level] = new Floor();
        }
        new Thread(new Lift(floors)).start();
        new Thread(new Lift(floors)).start();
    }
}
