package demo;

import java.util.List;

/**
 * Forces schedules. Its handshakes are on plain fields, so the monitor sees no order in them. A buggy program is its
 * own correct twin when it is given -Dfixed=true.
 */
public final class Scene {
    public static final boolean FIXED = Boolean.getBoolean("fixed");

    private static final long KEPT_OUT_NANOS = 30_000_000;

    private static Thread target;
    private static Thread spoiler;
    private static boolean isOpen;
    private static boolean isSpoilt;

    private Scene() { }

    /** Some work. */
    public interface Step {
        void run() throws Exception;
    }

    public static Thread thread(String name, Step step) {
        return new Thread(() -> {
            try {
                step.run();
            } catch (Exception failure) {
                System.out.println(name + " failed: " + failure);
            }
        }, name);
    }

    public static void together(Step one, Step other) throws InterruptedException {
        List<Thread> threads = List.of(thread("first", one), thread("second", other));
        threads.forEach(Thread::start);
        for (Thread thread : threads) {
            thread.join();
        }
    }

    /** Runs the second step in the first one's gap, or else after it. */
    public static void race(Step first, Step second) throws InterruptedException {
        isOpen = false;
        isSpoilt = false;
        target = thread("target", () -> {
            first.run();
            isOpen = true;
        });
        spoiler = thread("spoiler", () -> {
            while (!isOpen) {
                Thread.yield();
            }
            try {
                second.run();
            } finally {
                isSpoilt = true;
            }
        });
        spoiler.start();
        target.start();
        target.join();
        spoiler.join();
    }

    /** In the first step of a race, lets the second run until it is done, or is kept out by a lock. */
    public static void gap() {
        if (Thread.currentThread() == target) {
            isOpen = true;
            // Only a twin has a lock that keeps it out. Any thread may wait a moment for a class to be loaded.
            long lastRunning = System.nanoTime();
            while (!isSpoilt && (!FIXED || System.nanoTime() - lastRunning < KEPT_OUT_NANOS)) {
                Thread.yield();
                lastRunning = spoiler.getState() == Thread.State.RUNNABLE ? System.nanoTime() : lastRunning;
            }
        }
    }

    /** The twin makes its threads share a lock, and the bug gives each its own. */
    public static Object lock(Object shared) {
        return FIXED ? shared : new Object();
    }
}
