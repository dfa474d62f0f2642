package demo;

import java.text.SimpleDateFormat;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.Hashtable;
import java.util.List;
import java.util.Map;
import java.util.Queue;
import java.util.Set;
import java.util.Vector;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.concurrent.atomic.AtomicReference;
import java.util.function.Consumer;

/** One bug for each clause of the java pack, and one race that is harmless. */
public final class Pack {
    private Pack() { }

    /** Made to be shared and changed. */
    static final class Tally {
        private int count;

        synchronized void add() {
            count++;
        }
    }

    /** Pauses inside the collection that asks for its hash code, or inside the format that reads it. */
    static final class Slow extends Number implements Comparable<Slow> {
        private static final long serialVersionUID = 1;

        @Override
        public int hashCode() {
            Scene.gap();
            return 1;
        }

        @Override
        public int compareTo(Slow other) {
            return 0;
        }

        @Override
        public int intValue() {
            return 1;
        }

        @Override
        public long longValue() {
            Scene.gap();
            return 1;
        }

        @Override
        public float floatValue() {
            return 1;
        }

        @Override
        public double doubleValue() {
            return 1;
        }
    }

    static void register(Map<String, Set<String>> map) {
        synchronized (Scene.lock(map)) {
            if (map.get("queue") == null) {
                Scene.gap();
                map.put("queue", Collections.synchronizedSet(new java.util.HashSet<>()));
            }
        }
    }

    static void tally(Map<Thread.State, Tally> map) {
        synchronized (Scene.lock(map)) {
            if (!map.containsKey(Thread.State.NEW)) {
                Scene.gap();
                map.put(Thread.State.NEW, new Tally());
            }
        }
    }

    static void cache(Map<Integer, String> map) {
        if (map.get(7) == null) {
            Scene.gap();
            map.put(7, "seven");
        }
    }

    static void count(Map<Long, Integer> map) {
        synchronized (Scene.lock(map)) {
            int old = map.get(1000L);
            Scene.gap();
            map.put(1000L, old + 1);
        }
    }

    static void lookUp(Map<String, String> map) {
        synchronized (Scene.lock(map)) {
            if (map.containsKey(new String("key"))) {
                Scene.gap();
                map.get(new String("key"));
            }
        }
    }

    static void forget(Map<String, String> map) {
        synchronized (Scene.lock(map)) {
            map.remove("key");
        }
    }

    static void replace(List<String> list) {
        synchronized (Scene.lock(list)) {
            int index = list.indexOf("b");
            Scene.gap();
            list.set(index, "B");
        }
    }

    static void last(List<String> list) {
        synchronized (Scene.lock(list)) {
            int size = list.size();
            Scene.gap();
            list.get(size - 2);
        }
    }

    static void shrink(List<String> list) {
        synchronized (Scene.lock(list)) {
            list.remove("a");
        }
    }

    static void addOnce(List<String> list) {
        synchronized (Scene.lock(list)) {
            if (!list.contains("z")) {
                Scene.gap();
                list.add("z");
            }
        }
    }

    static void take(Queue<String> queue) {
        synchronized (Scene.lock(queue)) {
            if (!queue.isEmpty()) {
                Scene.gap();
                queue.remove();
            }
        }
    }

    static void takeHead(Queue<String> queue) {
        synchronized (Scene.lock(queue)) {
            if ("a".equals(queue.peek())) {
                Scene.gap();
                queue.poll();
            }
        }
    }

    static void drain(Queue<String> queue) {
        synchronized (Scene.lock(queue)) {
            queue.poll();
        }
    }

    static void increment(AtomicInteger number) {
        synchronized (Scene.lock(number)) {
            int old = number.get();
            Scene.gap();
            number.set(old + 1);
        }
    }

    static void startOnce(AtomicBoolean isStarted) {
        synchronized (Scene.lock(isStarted)) {
            if (!isStarted.get()) {
                Scene.gap();
                isStarted.set(true);
            }
        }
    }

    static void makeOnce(AtomicReference<List<String>> slot) {
        synchronized (Scene.lock(slot)) {
            if (slot.get() == null) {
                Scene.gap();
                slot.set(new ArrayList<>());
            }
        }
    }

    static void store(Map<Slow, String> map) {
        synchronized (Scene.lock(map)) {
            map.put(new Slow(), "value");
        }
    }

    static void collect(Set<Slow> set) {
        synchronized (Scene.lock(set)) {
            set.add(new Slow());
        }
    }

    static void format(java.text.Format format) {
        synchronized (Scene.lock(format)) {
            format.format(new Slow());
        }
    }

    static <T> void both(T shared, Consumer<T> first, Consumer<T> second) throws InterruptedException {
        Scene.race(() -> first.accept(shared), () -> second.accept(shared));
    }

    public static void main(String[] arguments) throws InterruptedException {
        List<String> letters = List.of("a", "b", "c");
        both(new ConcurrentHashMap<String, Set<String>>(), Pack::register, Pack::register);
        both(new Hashtable<Thread.State, Tally>(), Pack::tally, Pack::tally);
        both(new ConcurrentHashMap<Integer, String>(), Pack::cache, Pack::cache);
        both(Collections.synchronizedMap(new HashMap<>(Map.of(1000L, 0))), Pack::count, Pack::count);
        both(new ConcurrentHashMap<>(Map.of("key", "value")), Pack::lookUp, Pack::forget);
        both(new Vector<>(letters), Pack::replace, Pack::shrink);
        both(new CopyOnWriteArrayList<>(letters), Pack::last, Pack::shrink);
        both(Collections.synchronizedList(new ArrayList<String>()), Pack::addOnce, Pack::addOnce);
        both(new ConcurrentLinkedQueue<>(letters), Pack::take, Pack::drain);
        both(new LinkedBlockingQueue<>(letters), Pack::takeHead, Pack::drain);
        both(new AtomicInteger(), Pack::increment, Pack::increment);
        both(new AtomicBoolean(), Pack::startOnce, Pack::startOnce);
        both(new AtomicReference<List<String>>(), Pack::makeOnce, Pack::makeOnce);
        both(new HashMap<Slow, String>(), Pack::store, Pack::store);
        both(new java.util.HashSet<Slow>(), Pack::collect, Pack::collect);
        both(new SimpleDateFormat("yyyy"), Pack::format, Pack::format);
    }
}
