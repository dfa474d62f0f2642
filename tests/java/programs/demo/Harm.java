package demo;

import java.util.List;
import java.util.Map;
import java.util.Vector;
import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.ConcurrentHashMap;
import java.util.function.Function;

/** Prints all that a program can see of its own exceptions. It must be the same with hooks as without. */
public final class Harm {
    private static final Object LOCK = new Object();
    private static final Map<String, String> SHARED = new ConcurrentHashMap<>();

    private Map<String, String> missing;
    private volatile Harm next;
    private volatile long wide;

    private Harm() { }

    static void show(Scene.Step step) {
        try {
            step.run();
            System.out.println("nothing was thrown");
        } catch (Exception thrown) {
            thrown.printStackTrace(System.out);
        }
    }

    static int overflow(int depth) {
        synchronized (LOCK) {
            return SHARED.containsKey("key") ? depth : overflow(depth + 1) + 1;
        }
    }

    static synchronized long spin(int rounds) {
        long sum = 0;
        for (int round = 0; round < rounds; round++) {
            synchronized (LOCK) {
                while (sum < round) {
                    sum += SHARED.size() + 1;
                }
            }
        }
        return sum;
    }

    public static void main(String[] arguments) throws InterruptedException {
        Harm harm = new Harm();
        show(() -> harm.missing.get("key"));
        show(() -> SHARED.get("key").length());
        show(() -> SHARED.put("key", null));
        show(() -> harm.next.next.hashCode());
        show(() -> harm.next.wide = 1);
        show(() -> LOCK.wait(1));
        show(() -> new StringBuilder(new Vector<String>().get(0)));
        show(() -> List.of("key").forEach(key -> {
            synchronized (harm.next) {
                SHARED.clear();
            }
        }));
        Function<String, String> get = SHARED::get;
        show(() -> get.apply(null));
        show(() -> SHARED.computeIfAbsent("key", key -> {
            throw new IllegalStateException();
        }));
        Thread.currentThread().interrupt();
        show(() -> new ArrayBlockingQueue<String>(1).take());
        System.out.println(spin(1000));
        for (int round = 0; round < 3; round++) {
            try {
                overflow(0);
            } catch (StackOverflowError expected) {
                System.out.println("overflowed, and holds the lock: " + Thread.holdsLock(LOCK));
            }
        }
        System.exit(3);
    }
}
