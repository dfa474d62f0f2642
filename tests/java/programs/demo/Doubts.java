package demo;

import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.CyclicBarrier;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.LockSupport;
import java.util.function.BiConsumer;

/** Each scene has calls that the monitor cannot judge, or must not count. */
public final class Doubts {
    private Doubts() { }

    /** It says so if anything calls its equals or its hashCode. */
    static final class Key {
        @Override
        public boolean equals(Object other) {
            System.out.println("equals was called");
            return true;
        }

        @Override
        public int hashCode() {
            System.out.println("hashCode was called");
            return 0;
        }
    }

    /** Only its calls matter. */
    static final class Shelf {
        Object find(Object key) {
            return key;
        }

        void put(Object key) { }

        void clear(Object key) {
            if (key == null) {
                throw new IllegalArgumentException();
            }
        }
    }

    /** A reference to a method of the program, with no receiver. */
    static final class Unbound {
        static final BiConsumer<Shelf, Object> CLEAR = Shelf::clear;
    }

    static void fill(Shelf shelf, Object key) {
        shelf.find(key);
        Scene.gap();
        shelf.put(key);
    }

    static void virtualThreads() throws Exception {
        ExecutorService pool = (ExecutorService) Executors.class.getMethod("newVirtualThreadPerTaskExecutor")
                .invoke(null);
        Order.submit(pool::execute);
        Order.await(task -> {
            Future<?> future = pool.submit(task);
            return () -> future.get();
        });
        Shelf shelf = new Shelf();
        for (int index = 0; index < 50_000; index++) {
            pool.execute(() -> shelf.find("many"));
        }
        pool.shutdown();
        pool.awaitTermination(1, TimeUnit.HOURS);
    }

    public static void main(String[] arguments) throws Exception {
        Shelf shelf = new Shelf();
        switch (arguments[0]) {
            case "equals":
                Scene.race(() -> fill(shelf, new Key()), () -> shelf.clear(new Key()));
                break;
            case "throw":
                Scene.race(() -> fill(shelf, null), () -> shelf.clear(null));
                break;
            case "zero":
                Scene.race(() -> fill(shelf, 0), () -> shelf.clear(0));
                break;
            case "reference":
                Scene.race(() -> fill(shelf, "key"), () -> Unbound.CLEAR.accept(shelf, "key"));
                break;
            case "collision":
                Map<Integer, Object> byHash = new HashMap<>();
                Object key = new Object();
                while (byHash.putIfAbsent(key.hashCode(), key) == null) {
                    key = new Object();
                }
                Object[] pair = {key, byHash.get(key.hashCode())};
                Scene.race(() -> fill(shelf, pair[0]), () -> shelf.clear(pair[1]));
                break;
            case "late":
                for (int round = 0; round < 200; round++) {
                    Shelf fresh = new Shelf();
                    CyclicBarrier start = new CyclicBarrier(2);
                    Scene.together(() -> {
                        start.await();
                        fresh.find("key");
                        fresh.put("key");
                    }, () -> {
                        start.await();
                        LockSupport.parkNanos(200_000);
                        fresh.clear(Scene.FIXED ? "other" : "key");
                    });
                }
                break;
            default:
                virtualThreads();
        }
    }
}
