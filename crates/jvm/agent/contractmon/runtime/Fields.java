package contractmon.runtime;

import java.lang.ref.WeakReference;
import java.lang.reflect.Array;
import java.lang.reflect.Field;
import java.lang.reflect.Modifier;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.locks.Lock;

/** Reads the fields that guarded and invariant clauses name. */
final class Fields {
    /** Stands for a value that could not be read. */
    private static final Object MISSING = new Object();
    private static final ClassValue<Map<String, Field>> FOUND = new ClassValue<Map<String, Field>>() {
        @Override
        protected Map<String, Field> computeValue(Class<?> type) {
            return new ConcurrentHashMap<>();
        }
    };

    private Fields() { }

    /** What one clause reads at the calls of one name. */
    static final class Watch {
        /** Of the value that paths start from, or -1 if the lock's path starts with a class. */
        final int position;
        private final int clause;
        /** Whether the program's own kinds of Lock are described. */
        private final boolean knowsAnyLock;
        private final String[] lock;
        private final String[][] fields;

        Watch(String[] line) {
            clause = Integer.parseInt(line[1]);
            position = Integer.parseInt(line[2]);
            knowsAnyLock = Boolean.parseBoolean(line[3]);
            lock = line[4].isEmpty() ? new String[0] : line[4].split("[.]");
            fields = new String[line.length - 5][];
            for (int index = 0; index < fields.length; index++) {
                fields[index] = line[5 + index].split("[.]");
            }
        }

        private Object lockOf(Object start) {
            Object found = position < 0 ? staticLock() : follow(start, lock, 0);
            boolean isUnseen = found instanceof Lock && !knowsAnyLock && TypeFacts.of(found.getClass()).core == null;
            return isUnseen || found == null ? MISSING : found;
        }

        /** The class is looked up as the code that makes the call would look it up. */
        private Object staticLock() {
            ClassLoader loader = StackWalker.getInstance(StackWalker.Option.RETAIN_CLASS_REFERENCE).walk(
                frames -> frames.map(frame -> frame.getDeclaringClass().getClassLoader())
                        .filter(own -> own != null).findFirst().orElse(null));
            StringBuilder name = new StringBuilder();
            for (int index = 0; index + 1 < lock.length; index++) {
                name.append(index == 0 ? "" : ".").append(lock[index]);
                try {
                    Class<?> type = Class.forName(name.toString(), false, loader);
                    Field field = find(type, lock[index + 1]);
                    if (lock[index + 1].equals("class")) {
                        return type;
                    }
                    // Reading a field would run the class's initialiser, which is the program's to do.
                    boolean isReadable = field != null && Modifier.isStatic(field.getModifiers())
                            && !jdk.internal.misc.Unsafe.getUnsafe().shouldBeInitialized(type);
                    return isReadable ? follow(read(field, null), lock, index + 2) : MISSING;
                } catch (ClassNotFoundException | LinkageError stillAPackage) {
                    continue;
                }
            }
            return MISSING;
        }

        void stateLock(ThreadState thread, Window window) {
            Object found = lockOf(position < 0 ? null : thread.objects[position]);
            long id = found == MISSING ? 0 : window.ids.of(found).id;
            window.add(new Record().begin(Record.GUARD, thread.id, clause, 0).number(id));
        }

        /** From now on, the object's fields are recorded whenever its lock is released. */
        void show(Object object, Window window) {
            Object found = object == null ? null : lockOf(object);
            if (found == MISSING) {
                window.add(new Record().begin(Record.SNAPSHOT, 0, clause, 0));
            } else if (found != null) {
                Ids.Entry entry = window.ids.of(found).asLock();
                synchronized (entry) {
                    Shown known = entry.shown;
                    while (known != null && (known.get() != object || known.watch.clause != clause)) {
                        known = known.next;
                    }
                    if (known == null) {
                        entry.shown = new Shown(object, this, entry.shown);
                    }
                }
            }
        }
    }

    /** An object that is under an invariant, in a list of those that share a lock. */
    static final class Shown extends WeakReference<Object> {
        private final Watch watch;
        private final Shown next;

        Shown(Object object, Watch watch, Shown next) {
            super(object);
            this.watch = watch;
            Shown live = next;
            while (live != null && live.get() == null) {
                live = live.next;
            }
            this.next = live;
        }
    }

    /** The thread is about to release this lock. */
    static void snapshot(Ids.Entry lock, Site site, ThreadState thread, Window window) {
        for (Shown shown = lock.asLock().shown; shown != null; shown = shown.next) {
            Object object = shown.get();
            if (object == null) {
                continue;
            }
            long id = window.ids.of(object).id;
            Record record = new Record().begin(Record.SNAPSHOT, thread.id, shown.watch.clause, site.number);
            record.number(id).number(lock.id);
            for (String[] path : shown.watch.fields) {
                Object value = follow(object, path, 0);
                if (value == MISSING || value instanceof Double || value instanceof Float) {
                    record.value(Record.UNREADABLE, 0, 0);
                } else if (value == null || Values.isBoxed(value)) {
                    record.number(value == null ? 0 : Values.unbox(value));
                } else {
                    record.value(Record.OBJECT, 0, window.ids.of(value).id << 2);
                }
            }
            window.add(record);
        }
    }

    private static Object follow(Object start, String[] path, int from) {
        Object value = start;
        for (int index = from; index < path.length && value != MISSING; index++) {
            if (value != null && value.getClass().isArray() && path[index].equals("length")) {
                value = Array.getLength(value);
            } else {
                Field field = value == null ? null : find(value.getClass(), path[index]);
                value = field == null ? MISSING : read(field, value);
            }
        }
        return value;
    }

    /** Null if neither the class nor a superclass has it. */
    static Field find(Class<?> type, String name) {
        Field field = FOUND.get(type).get(name);
        for (Class<?> own = type; field == null && own != null; own = own.getSuperclass()) {
            try {
                field = own.getDeclaredField(name);
                field.setAccessible(true);
                FOUND.get(type).put(name, field);
            } catch (NoSuchFieldException | LinkageError notHere) {
                field = null;
            }
        }
        return field;
    }

    static Object read(Field field, Object object) {
        try {
            return field.get(object);
        } catch (IllegalAccessException refused) {
            return MISSING;
        }
    }
}
