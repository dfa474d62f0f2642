package contractmon.agent;

import java.util.HashMap;
import java.util.HashSet;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;

/**
 * Finds the threads that still run a method's old code, which has no hooks. A frame does not say which code it runs, so
 * one counts as old until it is seen to be gone.
 */
final class StaleFrames {
    private static final int FIRST_LOOKS = 6;
    private static final long BETWEEN_FIRST_LOOKS_MILLIS = 15;
    private static final int MAX_SECONDS_BETWEEN_LOOKS = 32;

    private final Notes notes;
    /** The methods that have been replaced since the last search, by class and name. */
    private final Map<String, Hooked> changed = new ConcurrentHashMap<>();
    /** Each thread's old frames, by their depth from the outermost. */
    private final Map<Thread, Map<Integer, Frame>> suspects = new HashMap<>();
    private final Set<Thread> reported = new HashSet<>();
    private boolean hasVirtualThreads;
    private boolean isSettled;
    private int seconds;

    private static final class Frame {
        private final String method;
        private final Hooked missed;

        Frame(String method, Hooked missed) {
            this.method = method;
            this.missed = missed;
        }
    }

    StaleFrames(Notes notes) {
        this.notes = notes;
    }

    void changed(String method, Hooked hooks) {
        changed.merge(method, hooks, Hooked::with);
    }

    void noteLoaded(String name) {
        hasVirtualThreads |= !isSettled && name.startsWith("java/lang/ThreadBuilders$VirtualThread");
    }

    private static String nameOf(StackTraceElement frame) {
        return frame.getClassName() + "." + frame.getMethodName();
    }

    /** Call it right after methods have been replaced. */
    void find() {
        if (changed.isEmpty()) {
            return;
        }
        Map<Thread, StackTraceElement[]> stacks = Thread.getAllStackTraces();
        stacks.remove(Thread.currentThread());
        stacks.forEach((thread, stack) -> {
            for (int depth = 0; depth < stack.length; depth++) {
                String method = nameOf(stack[stack.length - 1 - depth]);
                Hooked missed = changed.get(method);
                if (missed != null) {
                    suspects.computeIfAbsent(thread, unused -> new HashMap<>()).put(depth, new Frame(method, missed));
                }
            }
        });
        if (hasVirtualThreads && !isSettled) {
            Hooked all = changed.values().stream().reduce(new Hooked(), Hooked::with);
            notes.unwatched("virtual threads that started before attaching",
                    "the JVM does not say which code they are in", all.names, all.orders);
        }
        changed.clear();
    }

    /** Most frames are gone in a moment, and the monitor need not hear of those. */
    void settle() {
        for (int look = 0; look < FIRST_LOOKS && !suspects.isEmpty(); look++) {
            Session.pause(BETWEEN_FIRST_LOOKS_MILLIS);
            clear();
        }
        isSettled = true;
        report();
    }

    /** Call it once a second. A look stops all threads, so it is done ever more seldom. */
    void review() {
        seconds++;
        if (!suspects.isEmpty() && (Integer.bitCount(seconds) == 1 || seconds % MAX_SECONDS_BETWEEN_LOOKS == 0)) {
            clear();
            report();
        }
    }

    private void clear() {
        Map<Thread, StackTraceElement[]> stacks = Thread.getAllStackTraces();
        suspects.forEach((thread, frames) -> {
            StackTraceElement[] stack = stacks.getOrDefault(thread, new StackTraceElement[0]);
            frames.entrySet().removeIf(frame -> frame.getKey() >= stack.length
                    || !nameOf(stack[stack.length - 1 - frame.getKey()]).equals(frame.getValue().method));
            if (frames.isEmpty() && reported.remove(thread)) {
                notes.fresh(thread.getId());
            }
        });
        suspects.values().removeIf(Map::isEmpty);
    }

    private void report() {
        suspects.forEach((thread, frames) -> {
            if (reported.add(thread)) {
                frames.values().forEach(frame -> notes.stale(thread.getId(), frame.method, frame.missed));
            }
        });
    }
}
