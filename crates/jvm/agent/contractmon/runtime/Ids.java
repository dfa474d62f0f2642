package contractmon.runtime;

import java.lang.ref.WeakReference;
import java.util.concurrent.atomic.AtomicLong;

/**
 * Gives each object an id that no other ever gets, and does not keep it alive. Identity hash codes would collide, and
 * an object's own hashCode is the program's code.
 */
final class Ids {
    private static final int STRIPES = 16;
    private static final int ENTRY_BYTES = 72;
    /** The table may take a fiftieth of the heap. */
    private static final long MAX_PER_STRIPE = Runtime.getRuntime().maxMemory() / 50 / ENTRY_BYTES / STRIPES;
    private static final AtomicLong LAST_ID = new AtomicLong();

    private final Stripe[] stripes = new Stripe[STRIPES];

    /** What is known of one object. */
    static final class Entry extends WeakReference<Object> {
        final long id;
        final boolean hasOwnEquals;
        /** For an enum's constant, its name. */
        final String text;
        /** For a part of a lock, the entry of what its parts share. */
        final Entry core;
        /** The objects whose invariants hold when this one is unlocked. */
        volatile Fields.Shown shown;
        private final int hash;
        private Entry next;

        private Entry(Object object, int hash, TypeFacts facts, Entry core) {
            super(object);
            this.hash = hash;
            this.core = core;
            id = core == null ? LAST_ID.incrementAndGet() : core.id;
            hasOwnEquals = facts.hasOwnEquals;
            text = object instanceof Enum
                    ? Name.dotted(((Enum<?>) object).getDeclaringClass().getName()) + "." + ((Enum<?>) object).name()
                    : null;
        }

        Entry asLock() {
            return core == null ? this : core;
        }
    }

    private static final class Stripe {
        private volatile Entry[] buckets = new Entry[64];
        private int count;

        /** With no lock it may miss an entry, but never finds a wrong one. */
        Entry find(Object object, int hash) {
            Entry[] own = buckets;
            for (Entry entry = own[hash >>> 4 & own.length - 1]; entry != null; entry = entry.next) {
                if (entry.hash == hash && entry.get() == object) {
                    return entry;
                }
            }
            return null;
        }

        synchronized Entry add(Object object, int hash, TypeFacts facts, Entry core) {
            Entry entry = find(object, hash);
            if (entry == null) {
                if (count >= Math.min(buckets.length, MAX_PER_STRIPE)) {
                    rebuild();
                }
                entry = new Entry(object, hash, facts, core);
                link(entry, buckets);
                count++;
            }
            return entry;
        }

        private static void link(Entry entry, Entry[] into) {
            int index = entry.hash >>> 4 & into.length - 1;
            entry.next = into[index];
            into[index] = entry;
        }

        /** Drops the entries of objects that have been collected. */
        private void rebuild() {
            count = 0;
            for (Entry first : buckets) {
                for (Entry entry = first; entry != null; entry = entry.next) {
                    count += entry.get() == null ? 0 : 1;
                }
            }
            if (count > MAX_PER_STRIPE * 3 / 4) {
                // Forgetting a lock's id would hide its order, so the window has to end.
                throw new IllegalStateException("too many objects");
            }
            Entry[] fresh = new Entry[Math.max(64, 4 * Integer.highestOneBit(count))];
            for (Entry first : buckets) {
                for (Entry entry = first, next; entry != null; entry = next) {
                    next = entry.next;
                    if (entry.get() != null) {
                        link(entry, fresh);
                    }
                }
            }
            buckets = fresh;
        }
    }

    Ids() {
        for (int index = 0; index < STRIPES; index++) {
            stripes[index] = new Stripe();
        }
    }

    Entry of(Object object) {
        int hash = System.identityHashCode(object);
        Entry entry = stripes[hash & STRIPES - 1].find(object, hash);
        return entry != null ? entry : add(object, hash);
    }

    private Entry add(Object object, int hash) {
        TypeFacts facts = TypeFacts.of(object.getClass());
        Object core = facts.core == null ? null : Fields.read(facts.core, object);
        return stripes[hash & STRIPES - 1].add(object, hash, facts, core == null ? null : of(core));
    }
}
