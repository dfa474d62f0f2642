package store;

import common.Contract;
import java.util.ArrayDeque;
import java.util.List;
import java.util.Queue;

/** Two clerks both see the last order, and both take it. */
final class Store {
    @Contract(clauses = "true = hasOrders takeOrder;")
    static final class Orders {
        private final Queue<String> waiting = new ArrayDeque<>();

        synchronized void place(String order) { waiting.add(order); }

        synchronized boolean hasOrders() { return !waiting.isEmpty(); }

        synchronized String takeOrder() { return waiting.remove(); }
    }

    abstract static class Worker implements Runnable {
        @Override
        public final void run() {
            for (int turn = 0; turn < 100; turn++) {
                work();
            }
        }

        abstract void work();
    }

    static final Orders ORDERS = new Orders();

    static final class Clerk extends Worker {
        @Override
        void work() {
            /*fix synchronized (ORDERS) */ {
                if (ORDERS.hasOrders()) {
                    System.out.println(ORDERS.takeOrder()); // bug: Orders_1
                }
            }
        }
    }

    static final class Customer extends Worker {
        @Override
        void work() { ORDERS.place("a book"); }
    }

    public static void main(String[] arguments) {
        for (Worker worker : List.of(new Clerk(), new Clerk(), new Customer())) {
            new Thread(worker).start();
        }
    }
}
