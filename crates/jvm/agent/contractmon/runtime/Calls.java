package contractmon.runtime;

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
            thread.site = site;
            thread.callee = callee;
            thread.stagedWindow = window.number;
            thread.unstaged = isStatic ? site.arguments : site.arguments | 1;
            if (!isStatic) {
                thread.stage(receiver, 0, false);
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

    @DontInline
    static int enter(ThreadState thread) {
        Window window = Hooks.window;
        thread.isMuted = true;
        try {
            boolean isRecorded = window != null && window.number == thread.stagedWindow && record(thread, window);
            thread.unstage();
            return isRecorded ? thread.callee.number << 16 | window.number : 0;
        } catch (VirtualMachineError | LinkageError | RuntimeException trouble) {
            thread.staged = 0;
            thread.areNumbers = 0;
            if (window != null) {
                window.hasFailed = true;
                Hooks.enabled = 0;
                try {
                    window.closeIfFailed();
                } catch (VirtualMachineError again) {
                    // The session's thread closes it.
                }
            }
            return 0;
        } finally {
            thread.isMuted = false;
        }
    }

    private static boolean record(ThreadState thread, Window window) {
        Callee callee = thread.callee;
        Site site = thread.site;
        thread.introduce(window);
        site.declare(window, thread);
        callee.declare(window, thread);
        if (!callee.onlyOrders && site.method.jdkFlag == 0) {
            Stacks.recordIfDue(thread, window);
        }
        if (callee.isSpecial) {
            prepare(thread, window);
        }
        long start = ++thread.calls % SAMPLE == 0 ? System.nanoTime() : 0;
        Record record = thread.record.begin(Record.ENTER, thread.id, callee.number, site.number);
        for (int bits = thread.staged; bits != 0; bits &= bits - 1) {
            int position = Integer.numberOfTrailingZeros(bits);
            int mode = callee.modes[position];
            if (mode != Name.NOTHING && (thread.areNumbers >> position & 1) != 0) {
                record.number(Record.NUMBER, position, thread.numbers[position]);
            } else if (mode != Name.NOTHING) {
                Values.add(record, position, mode, thread.objects[position], window.plan, window.ids);
            }
        }
        boolean isRecorded = window.add(record);
        if (start != 0) {
            window.add(record.begin(Record.COST, thread.id, callee.number, 0).number(System.nanoTime() - start));
        }
        return isRecorded;
    }

    private static void prepare(ThreadState thread, Window window) {
        Callee callee = thread.callee;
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
        for (int bits = callee.releases ? thread.staged : 0; bits != 0; bits &= bits - 1) {
            Object lock = thread.objects[Integer.numberOfTrailingZeros(bits)];
            if (lock != null) {
                Fields.snapshot(window.ids.of(lock), thread.site, thread, window);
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
            ThreadState thread = ThreadState.current();
            Callee callee = window.plan.callees[token >>> 16];
            Record record = thread.record.begin(kind, thread.id, callee.number, 0);
            int mode = callee.modes[Plan.RESULT];
            thread.isMuted = true;
            try {
                if (mode != Name.NOTHING && resultKind == NUMBER_RESULT) {
                    record.number(Record.NUMBER, 0, number);
                } else if (mode != Name.NOTHING && resultKind == OBJECT_RESULT) {
                    Values.add(record, 0, mode, result, window.plan, window.ids);
                    for (int index = 0; callee.isSpecial && index < callee.invariants.size(); index++) {
                        Fields.Watch invariant = callee.invariants.get(index);
                        invariant.show(invariant.position == Plan.RESULT ? result : null, window);
                    }
                }
                window.add(record);
            } finally {
                thread.isMuted = false;
            }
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
}
