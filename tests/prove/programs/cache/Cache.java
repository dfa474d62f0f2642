package demo;

import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReadWriteLock;
import java.util.concurrent.locks.ReentrantReadWriteLock;

/** A bounded cache that many threads may read at once. */
public final class Cache<K, V> {
    private final ReadWriteLock guard = new ReentrantReadWriteLock();
    private final Lock reader = guard.readLock();
    private final Map<K, V> entries = new HashMap<>();
    private final int limit;
    private int flushes;

    public Cache(int limit) {
        this.limit = Math.max(1, limit);
    }

    public V get(K key) {
        reader.lock();
        try {
            return entries.get(key);
        } finally {
            reader.unlock();
        }
    }

    public V putAndGet(K key, V value) {
        guard.writeLock().lock();
        try {
            while (entries.size() >= limit) {
                entries.clear();
                flushes++;
            }
            entries.put(key, value);
            reader.lock();
        } finally {
            guard.writeLock().unlock();
        }
        try {
            return entries.getOrDefault(key, value);
        } finally {
            reader.unlock();
        }
    }

    public List<K> keys() {
        guard.readLock().lock();
        try {
            List<K> keys = new ArrayList<>();
            for (K key : entries.keySet()) {
                keys.add(key);
            }
            return keys;
        } finally {
            guard.readLock().unlock();
        }
    }

    public int flushes() {
        guard.readLock().lock();
        int seen = flushes;
        guard.readLock().unlock();
        return seen;
    }
}
