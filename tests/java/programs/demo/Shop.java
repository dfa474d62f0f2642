package demo;

import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.Semaphore;
import java.util.concurrent.locks.LockSupport;

/** A program to attach to. It does what each line of its input says, and prints the line when that is done. */
public final class Shop {
    private static final Map<Integer, Integer> SOLD = new ConcurrentHashMap<>();
    private static volatile boolean isOver;
    private static long rounds;
    private static Library enclosed;
    private static Thread racer;

    private Shop() { }

    /** Its calls on the map inside are its own business. */
    static final class Library extends java.util.AbstractMap<String, String> {
        private final Map<String, String> inner = new ConcurrentHashMap<>(Map.of("key", "value"));
        private final Semaphore entered = new Semaphore(0);
        private final Semaphore go = new Semaphore(0);

        @Override
        public String get(Object key) {
            entered.release();
            go.acquireUninterruptibly();
            Pack.lookUp(inner);
            return null;
        }

        @Override
        public Set<Map.Entry<String, String>> entrySet() {
            return Set.of();
        }
    }

    static void sell() {
        SOLD.merge((int) (rounds++ % 64), 1, Integer::sum);
        synchronized (SOLD) {
            SOLD.get(1);
        }
    }

    /** Its call is in the loop itself, so a thread that is here never gets new code. */
    static void loop(Semaphore started) {
        started.release();
        while (!isOver) {
            SOLD.containsKey(1);
            LockSupport.parkNanos(1_000_000);
        }
    }

    static void obey(String order) throws InterruptedException {
        Semaphore started = new Semaphore(0);
        Library library = new Library();
        switch (order) {
            case "strike":
                Pack.both(new ConcurrentHashMap<>(Map.of("key", "value")), Pack::lookUp, Pack::forget);
                break;
            case "load":
                new Thread(() -> {
                    while (!isOver) {
                        sell();
                    }
                }).start();
                break;
            case "loop":
                new Thread(() -> loop(started)).start();
                started.acquire();
                break;
            case "enclose":
                enclosed = library;
                racer = Scene.thread("racer", () -> Scene.race(() -> ask(library), () -> Pack.forget(library.inner)));
                racer.start();
                library.entered.acquire();
                break;
            case "trace":
                SOLD.get(0);
                new Throwable().printStackTrace(System.out);
                break;
            case "go":
                enclosed.go.release();
                racer.join();
                break;
            default:
                break;
        }
    }

    static void ask(Map<String, String> map) {
        map.get("key");
    }

    public static void main(String[] arguments) throws IOException, InterruptedException {
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        System.out.println("ready");
        for (String order = input.readLine(); order != null; order = input.readLine()) {
            obey(order.split(" ")[0]);
            System.out.println("done " + order);
        }
        isOver = true;
    }
}
