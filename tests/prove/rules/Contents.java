import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.Iterator;
import java.util.List;
import java.util.Map;
import java.util.Queue;
import java.util.concurrent.ConcurrentHashMap;
import javax.annotation.concurrent.GuardedBy;

//@ invariant 0 <= size && size <= items.length;
//= proved
class Growing {
    private int[] items = new int[2];
    private int size;

    synchronized void add(int item) {
        if (size == items.length) {
            int[] larger = new int[size * 2 + 1];
            System.arraycopy(items, 0, larger, 0, size);
            larger[size] = item;
            items = larger;
        }
        items[size] = item;
        size++;
    }

    synchronized int[] snapshot() {
        return Arrays.copyOf(items, size);
    }

    synchronized int[] drain() {
        int[] old = items;
        items = new int[2];
        size = 0;
        return old;
    }
}

//= escape: the content of HandedOut.items escapes
class HandedOut {
    private final int[] items = new int[2];

    synchronized void add() {
        items[0]++;
    }

    synchronized int[] items() {
        return items;
    }
}

//= not_proved footprint: the content of Adopted.items
class Adopted {
    private final int[] items;

    Adopted(int[] items) {
        this.items = items;
    }

    synchronized void add() {
        items[0]++;
    }
}

//= refuted access: the content of KeptAlias.items is read
class KeptAlias {
    private int[] items = new int[2];

    synchronized void add() {
        items[0]++;
    }

    int first() {
        int[] mine;
        synchronized (this) {
            mine = items;
            items = mine;
        }
        return mine[0];
    }
}

//= access: the content of an array or collection is written
class AliasInLoop {
    private final int[] items = new int[2];

    synchronized void add() {
        items[0]++;
    }

    void clear(int[] other) {
        int[] each = other;
        for (int turn = 0; turn < 2; turn++) {
            each[0] = 0;
            each = items;
        }
    }
}

//= refuted access: the content of BareMap.names is read
class BareMap {
    @GuardedBy("this") private final Map<String, String> names = new HashMap<>();

    synchronized void put(String name) {
        names.put(name, name);
    }

    String get(String name) {
        return names.get(name);
    }
}

//= proved
class ConcurrentMap {
    private final Map<String, String> names = new ConcurrentHashMap<>();

    synchronized void put(String name) {
        names.put(name, name);
    }

    String get(String name) {
        return names.get(name);
    }
}

//= refuted access: the content of LateIterator.names is read
class LateIterator {
    private final List<String> names = new ArrayList<>();

    synchronized void add(String name) {
        names.add(name);
    }

    String first() {
        Iterator<String> iterator;
        synchronized (this) {
            iterator = names.iterator();
        }
        return iterator.next();
    }
}

//@ invariant queue.size() <= capacity && count == queue.size();
//= proved
class OnQueue {
    private final Queue<String> queue = new ArrayDeque<>();
    private final int capacity = 8;
    private int count;

    synchronized void put(String item) throws InterruptedException {
        while (queue.size() == capacity) {
            wait();
        }
        queue.add(item);
        count++;
    }

    synchronized String take() throws InterruptedException {
        while (queue.isEmpty()) {
            wait();
        }
        count--;
        return queue.remove();
    }
}

//@ invariant count == queue.size();
//= refuted invariant
class CountsFirst {
    private final Queue<String> queue = new ArrayDeque<>();
    private int count;

    synchronized void put(String item) {
        count++;
        queue.add(item);
    }
}

//@ protects size, elems(items);
//@ invariant 0 <= size && size <= items.length;
//@ invariant forall i: 0 <= i && i < size ==> items[i] > 0;
//= proved
class Positive {
    private final int[] items = new int[8];
    private int size;

    synchronized void add(int item) {
        if (item > 0) {
            items[size] = item;
            size++;
        }
    }
}

//@ protects size, elems(items);
//@ invariant 0 <= size && size <= items.length;
//@ invariant forall i: 0 <= i && i < size ==> items[i] > 0;
//= refuted invariant: the invariant `forall
class NotPositive {
    private final int[] items = new int[8];
    private int size;

    synchronized void add(int item) {
        if (item >= 0) {
            items[size] = item;
            size++;
        }
    }
}

//= refuted access: the content of Grid.cells is read
class Grid {
    private final int[][] cells = new int[2][2];

    synchronized void add() {
        cells[0][0]++;
    }

    int first() {
        return cells[0][0];
    }
}

//= refuted access: the content of LateEntry.names is written
class LateEntry {
    private final Map<String, String> names = new HashMap<>();

    void rename() {
        Map.Entry<String, String> entry;
        synchronized (this) {
            entry = names.entrySet().iterator().next();
        }
        entry.setValue("late");
    }
}

//= proved
class Recent {
    private final Map<String, String> names = new java.util.LinkedHashMap<>(4, 1f, true) {
        @Override
        protected boolean removeEldestEntry(Map.Entry<String, String> eldest) {
            return size() > 3;
        }
    };

    synchronized String swap(String name) {
        return names.put(name, names.get(name));
    }
}
