package jigsaw;

import common.Contract;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;

/** A web server loads a resource from a store that is shut down after it was found open. */
final class Jigsaw {
    @Contract(clauses = "false = isClosed lookup;")
    static final class StoreManager {
        private Map<String, String> entries = new HashMap<>();

        synchronized boolean isClosed() { return entries == null; }

        synchronized String lookup(String name) { return entries.get(name); }

        synchronized void shutdown() { entries = null; }
    }

    private final StoreManager manager = new StoreManager();

    private void checkOpen() {
        if (manager.isClosed()) {
            throw new IllegalStateException("the store is closed");
        }
    }

    String load(String name) {
        /*fix synchronized (manager) */ {
            checkOpen();
            return manager.lookup(name); // bug: StoreManager_1
        }
    }

    public static void main(String[] arguments) {
        Jigsaw server = new Jigsaw();
        ExecutorService pool = Executors.newCachedThreadPool();
        pool.submit(() -> server.load("index.html"));
        pool.execute(server.manager::shutdown);
        pool.shutdown();
    }
}
