package contractmon.runtime;

import java.util.Arrays;
import jdk.internal.vm.annotation.DontInline;

/**
 * Records calls.
 *
 * <p>A hook can run out of stack or memory like any code. It then switches all hooks off with two plain stores, which
 * need no stack, and tries to tell the monitor that events are missing. That is written out in each hook, since
 * calling a method for it could overflow too.
 */
final class Calls {
    static final int NO_RESULT = 0;
    static final int OBJECT_RESULT = 1;
    static final int NUMBER_RESULT = 2;

    /** One in this many calls is timed, and misses are reported in lots of this many. */
    private static final int SAMPLE = 256;
    private static final long MAX_NOISE_NANOS = 1_000_000;
    private static final int CALLS_ALWAYS_DELAYED = 255;

    private Calls() { }

    @DontInline
    static Object select(Object receiver, int number) {
        Window window = Hooks.window;
        if (window == null) {
            return null;
        }
        try {
            ThreadState thread = ThreadState.current();
            Site site = Site.numbered(number);
            boolean isStatic = site.method.owners != null;
            if (thread.isMuted || receiver == null && !isStatic) {
                return null;
            }
            Class<?> type = isStatic ? null : receiver.getClass();
            Callee callee = site.calleeOn(type, window.plan);
            if (callee == null) {
                callee = resolve(thread, site, type, window.plan);
            }
            if ((callee.groups & window.groups) == 0) {
                if (++thread.misses % SAMPLE == 0) {
                    window.add(thread.record.begin(Record.MISSES, thread.id, SAMPLE, 0).number(site.groups));
                }
                return null;
            }
            begin(thread, window, site, callee);
            if (!isStatic) {
                add(thread, window, 0, receiver, 0, false);
            }
            return thread;
        } catch (VirtualMachineError | LinkageError | RuntimeException trouble) {
            window.hasFailed = true;
            Hooks.enabled = 0;
            try {
                window.closeIfFailed();
            } catch (VirtualMachineError again) {
                // The session's thread closes it.
            }
            return null;
        }
    }

    private static Callee resolve(ThreadState thread, Site site, Class<?> type, Plan plan) {
        thread.isMuted = true;
        try {
            return site.resolve(type, plan);
        } finally {
            thread.isMuted = false;
        }
    }

    private static void begin(ThreadState thread, Window window, Site site, Callee callee) {
        boolean wantsStack = !callee.onlyOrders && site.method.jdkFlag == 0;
        // A busy site is only read, so that threads do not fight over its memory.
        if (wantsStack && site.callsThisSecond <= window.plan.stacksPerSecond) {
            site.callsThisSecond++;
        }
        if (thread.window != window.number || site.declaredTo != window.plan || !callee.isDeclared
                || wantsStack && (site.stacksLeft > 0 || thread.mayBeEnclosed)) {
            announce(thread, window, site, callee, wantsStack);
        }
        thread.start = ++thread.calls % SAMPLE == 0 ? System.nanoTime() : 0;
        thread.site = site.number;
        thread.callee = callee.number;
        thread.callWindow = window.number;
        thread.awaited = site.arguments;
        thread.record.begin(Record.ENTER, thread.id, callee.number, site.number);
    }

    /** Records what has to come before the call. */
    @DontInline
    private static void announce(ThreadState thread, Window window, Site site, Callee callee, boolean wantsStack) {
        thread.isMuted = true;
        try {
            thread.introduce(window);
            site.declare(window, thread);
            callee.declare(window, thread);
            if (wantsStack) {
                Stacks.recordIfDue(thread, window, site);
            }
        } finally {
            thread.isMuted = false;
        }
    }

    @DontInline
    static void add(ThreadState thread, Object object, long number, boolean isNumber) {
        Window window = Hooks.window;
        if (window == null || window.number != thread.callWindow) {
            thread.callWindow = 0;
            return;
        }
        try {
            int position = Integer.numberOfTrailingZeros(thread.awaited);
            thread.awaited &= thread.awaited - 1;
            add(thread, window, position, object, number, isNumber);
        } catch (VirtualMachineError | LinkageError | RuntimeException trouble) {
            window.hasFailed = true;
            Hooks.enabled = 0;
            try {
                window.closeIfFailed();
            } catch (VirtualMachineError again) {
                // The session's thread closes it.
            }
            thread.callWindow = 0;
        }
    }

    private static void add(ThreadState thread, Window window, int position, Object object, long number,
            boolean isNumber) {
        Callee callee = window.plan.callees[thread.callee];
        int mode = callee.modes[position];
        if (mode != Name.NOTHING && isNumber) {
            thread.record.number(Record.NUMBER, position, number);
        } else if (mode != Name.NOTHING) {
            addObject(thread, window, position, mode, object);
        }
        if (callee.isSpecial) {
            thread.objects[position] = object;
        }
    }

    /** Getting to know a class runs the JDK's code, which may have hooks. */
    private static void addObject(ThreadState thread, Window window, int position, int mode, Object object) {
        thread.isMuted = true;
        try {
            Values.add(thread.record, position, mode, object, window.plan, window.ids);
        } finally {
            thread.isMuted = false;
        }
    }

    @DontInline
    static int enter(ThreadState thread) {
        Window window = Hooks.window;
        if (window == null || window.number != thread.callWindow) {
            return 0;
        }
        try {
            Callee callee = window.plan.callees[thread.callee];
            if (callee.isSpecial) {
                prepareMuted(thread, window, callee);
            }
            boolean isRecorded = window.add(thread.record);
            if (thread.start != 0 && !callee.takesNoise) {
                long nanos = System.nanoTime() - thread.start;
                window.add(thread.record.begin(Record.COST, thread.id, callee.number, 0).number(nanos));
            }
            return isRecorded ? callee.number << 16 | window.number : 0;
        } catch (VirtualMachineError | LinkageError | RuntimeException trouble) {
            window.hasFailed = true;
            Hooks.enabled = 0;
            try {
                window.closeIfFailed();
            } catch (VirtualMachineError again) {
                // The session's thread closes it.
            }
            return 0;
        }
    }

    @DontInline
    private static void prepareMuted(ThreadState thread, Window window, Callee callee) {
        thread.isMuted = true;
        try {
            prepare(thread, window, callee);
        } finally {
            thread.isMuted = false;
            Arrays.fill(thread.objects, null);
        }
    }

    private static void prepare(ThreadState thread, Window window, Callee callee) {
        if (callee.takesNoise && window.plan.noiseSeed != 0) {
            delay(window.plan.noiseSeed + callee.number, ++callee.noisyCalls);
        }
        for (Fields.Watch guard : callee.guards) {
            guard.stateLock(thread, window);
        }
        for (Fields.Watch invariant : callee.invariants) {
            if (invariant.position != Plan.RESULT) {
                invariant.show(thread.objects[invariant.position], window);
            }
        }
        for (Object lock : thread.objects) {
            if (lock != null && callee.releases) {
                Fields.snapshot(window.ids.of(lock), Site.numbered(thread.site), thread, window);
            }
        }
    }

    /** Holds the thread up on each of a method's first calls, and then ever more seldom. */
    private static void delay(long seed, long call) {
        long random = (seed + call) * 0x9e3779b97f4a7c15L;
        random = (random ^ random >>> 32) * 0xd6e8feb86659fd93L >>> 1;
        if (random % call < CALLS_ALWAYS_DELAYED) {
            long end = System.nanoTime() + (random >>> 24) % MAX_NOISE_NANOS;
            while (System.nanoTime() < end) {
                Thread.yield();
            }
        }
    }

    @DontInline
    static void leave(int token, int kind, int resultKind, Object result, long number) {
        Window window = Hooks.window;
        if (window == null || window.number != (token & Window.MAX_NUMBER)) {
            return;
        }
        try {
            Callee callee = window.plan.callees[token >>> 16];
            int mode = resultKind == NO_RESULT ? Name.NOTHING : callee.modes[Plan.RESULT];
            // Most results say only whether they are null, and then the thread's own record is not needed.
            if (mode == Name.NOTHING || mode == Name.PRESENCE && resultKind == OBJECT_RESULT) {
                long value = mode == Name.NOTHING ? Record.UNREADABLE : result == null ? Record.NULL : Record.OBJECT;
                if (window.addShort(Record.header(kind, callee.number, 0), value)) {
                    return;
                }
            }
            leaveWithValue(window, callee, kind, mode, resultKind == NUMBER_RESULT, result, number);
        } catch (VirtualMachineError | LinkageError | RuntimeException trouble) {
            window.hasFailed = true;
            Hooks.enabled = 0;
            try {
                window.closeIfFailed();
            } catch (VirtualMachineError again) {
                // The session's thread closes it.
            }
        }
    }

    private static void leaveWithValue(Window window, Callee callee, int kind, int mode, boolean isNumber,
            Object result, long number) {
        ThreadState thread = ThreadState.current();
        Record record = thread.record.begin(kind, thread.id, callee.number, 0);
        if (mode != Name.NOTHING && isNumber) {
            record.number(Record.NUMBER, 0, number);
        } else if (mode != Name.NOTHING) {
            addObject(thread, window, 0, mode, result);
            for (int index = 0; callee.isSpecial && index < callee.invariants.size(); index++) {
                Fields.Watch invariant = callee.invariants.get(index);
                invariant.show(invariant.position == Plan.RESULT ? result : null, window);
            }
        }
        window.add(record);
    }
}
