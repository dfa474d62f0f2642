package pack;

import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.Hashtable;
import java.util.List;
import java.util.Map;
import java.util.Queue;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicLong;

/** What the java pack is for, beside look-alikes that it must leave alone. */
final class Pack {
    private final Map<String, Set<String>> groups = new ConcurrentHashMap<>();
    private final Map<String, Integer> counts = Collections.synchronizedMap(new HashMap<>());
    private final Map<String, String> lowered = new ConcurrentHashMap<>();
    private final Map<String, String> sessions = new ConcurrentHashMap<>();
    private final Map<String, String> neverRemoved = new ConcurrentHashMap<>();
    private final Map<String, List<String>> table = new Hashtable<>();
    private final Map<String, String> plain = new HashMap<>();
    private final Map<String, String> settings = new HashMap<>();
    private final List<String> names = new CopyOnWriteArrayList<>();
    private final Queue<String> jobs = new ConcurrentLinkedQueue<>();
    private final AtomicLong total = new AtomicLong();
    private final AtomicBoolean started = new AtomicBoolean();

    Pack() {
        settings.put("mode", "fast");
    }

    /*fix synchronized */ void racy(String key) {
        Set<String> group = groups.get(key);
        if (group == null) {
            group = ConcurrentHashMap.newKeySet();
            groups.put(key, group); // bug: java_map_lost_object
        }
        group.add(key);

        Integer count = counts.get(key);
        counts.put(key, count == null ? 1 : count + 1); // bug: java_map_update

        if (sessions.containsKey(key)) {
            System.out.println(sessions.get(key).length()); // bug: java_map_vanished
        }
        sessions.remove(key);

        if (!names.contains(key)) {
            names.add(key); // bug: java_list_duplicate
        }
        if (!jobs.isEmpty()) {
            jobs.remove(); // bug: java_queue_emptied
        }
        total.set(total.get() + key.length()); // bug: java_atomic_update
        if (!started.get()) {
            started.set(true); // bug: java_atomic_flag
        }
        plain.put(key, key); // bug: java_unsafe_map
    }

    void replace(String key) {
        table.put(key, new ArrayList<>());
    }

    void harmless(String key) {
        if (lowered.get(key) == null) {
            lowered.put(key, key.toLowerCase());
        }
        if (neverRemoved.containsKey(key)) {
            System.out.println(neverRemoved.get(key) + settings.get("mode"));
        }
        // A Hashtable's own methods take the same monitor.
        synchronized (table) {
            if (table.get(key) == null) {
                table.put(key, new ArrayList<>());
            }
        }
        replace(key);

        Map<String, List<String>> local = new ConcurrentHashMap<>();
        if (!local.containsKey(key)) {
            local.put(key, new ArrayList<>());
        }
        Map<String, String> scratch = new HashMap<>();
        scratch.put(key, key);
    }

    public static void main(String[] arguments) {
        Pack shared = new Pack();
        for (String key : arguments) {
            new Thread(() -> {
                shared.racy(key);
                shared.harmless(key);
            }).start();
        }
    }
}
