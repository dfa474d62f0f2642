package demo;

import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReentrantLock;
import java.util.function.BiFunction;
import java.util.function.Consumer;
import java.util.function.Predicate;

/** A bug for each kind of clause, and some calls that must not be taken for one. */
public final class Clauses {
    static final Object REGISTRY = new Object();

    private Clauses() { }

    /** Has a monitor and a Lock, and is to stay within its bounds. */
    static final class Buffer {
        private final Lock lock = new ReentrantLock();
        private final int[] items = new int[1];
        private int count;
        private int reserved;

        void evict() { }

        void flush() { }

        static void register() { }

        synchronized void put() {
            if (!Scene.FIXED || count < items.length) {
                count++;
            }
        }

        void reserve() {
            lock.lock();
            reserved -= Scene.FIXED ? 0 : 1;
            lock.unlock();
        }
    }

    /** Its methods do nothing that the monitor could see. */
    static final class Thing {
        boolean has(Object key) {
            return true;
        }

        void get(Object key) { }

        void remove(Object key) { }

        void touch() { }

        void send() { }

        void receive() { }

        void take() { }

        void give() { }

        void recycle() { }

        void resume(Runnable step) {
            step.run();
        }
    }

    static void guards() {
        Buffer buffer = new Buffer();
        synchronized (Scene.lock(buffer)) {
            buffer.evict();
        }
        Lock lock = Scene.FIXED ? buffer.lock : new ReentrantLock();
        lock.lock();
        buffer.flush();
        lock.unlock();
        synchronized (Scene.lock(REGISTRY)) {
            Buffer.register();
        }
        buffer.put();
        buffer.put();
        buffer.reserve();
    }

    static void described(Consumer<Thing> before, Consumer<Thing> after, Consumer<Thing> between)
            throws InterruptedException {
        Thing thing = new Thing();
        Thing other = Scene.FIXED ? thing : new Thing();
        Scene.race(() -> {
            before.accept(other);
            thing.touch();
            after.accept(other);
        }, () -> {
            between.accept(thing);
            thing.touch();
        });
    }

    static void serve(Thing thing, Object key) {
        lookUp(thing, key);
    }

    static void lookUp(Thing thing, Object key) {
        thing.has(key);
        Scene.gap();
        thing.get(key);
    }

    static void conditions() throws InterruptedException {
        Thing thing = new Thing();
        String key = Scene.FIXED ? "tmp/a" : "a";
        Consumer<String> remove = thing::remove;
        Scene.race(() -> serve(thing, key), () -> remove.accept(key));
        // None of these fits: the first is out of scope, and the others' keys differ.
        Scene.race(() -> lookUp(thing, "b"), () -> thing.remove("b"));
        Scene.race(() -> serve(thing, "k".repeat(300) + "Aa"), () -> thing.remove("k".repeat(300) + "BB"));
    }

    /** Two tasks take turns on one thread. */
    static void tasks() {
        Thing shared = new Thing();
        Thing first = new Thing();
        Thing second = Scene.FIXED ? first : new Thing();
        first.resume(() -> shared.has(1));
        second.resume(() -> shared.remove(1));
        first.resume(() -> shared.get(1));
    }

    static void references() throws InterruptedException {
        Map<String, String> map = new ConcurrentHashMap<>(Map.of("key", "value"));
        Predicate<String> has = map::containsKey;
        BiFunction<Map<String, String>, String, String> get = Map::get;
        Consumer<String> remove = map::remove;
        Scene.race(() -> {
            has.test("key");
            Scene.gap();
            get.apply(map, "key");
        }, () -> remove.accept(Scene.FIXED ? "other" : "key"));
    }

    public static void main(String[] arguments) throws InterruptedException {
        guards();
        described(thing -> { }, thing -> thing.send(), thing -> thing.receive());
        described(thing -> thing.take(), thing -> thing.give(), thing -> thing.take());
        described(thing -> { }, thing -> thing.recycle(), thing -> { });
        conditions();
        tasks();
        references();
    }
}
