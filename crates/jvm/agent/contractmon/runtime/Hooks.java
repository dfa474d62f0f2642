package contractmon.runtime;

import jdk.internal.vm.annotation.ForceInline;

/** The methods that rewritten code calls. Each is a test that the JIT inlines, in front of a call that it does not. */
public final class Hooks {
    /** A bit for each group of clauses that is being recorded. */
    static volatile int enabled;
    static volatile Window window;

    private Hooks() { }

    /** Starts a call. Returns null unless it is to be recorded. */
    @ForceInline
    public static Object select(Object receiver, int site, int groups) {
        return (enabled & groups) == 0 ? null : Calls.select(receiver, site);
    }

    /** Adds the next of the arguments that the site passes on. */
    @ForceInline
    public static Object argument(Object call, Object value) {
        if (call != null) {
            Calls.add((ThreadState) call, value, 0, false);
        }
        return call;
    }

    @ForceInline
    public static Object argument(Object call, long value) {
        if (call != null) {
            Calls.add((ThreadState) call, null, value, true);
        }
        return call;
    }

    /** Records the call's entry. Returns what its exit needs to know, or 0. */
    @ForceInline
    public static int enter(Object call) {
        return call == null ? 0 : Calls.enter((ThreadState) call);
    }

    @ForceInline
    public static void exit(Object result, int token) {
        if (token != 0) {
            Calls.leave(token, Record.EXIT, Calls.OBJECT_RESULT, result, 0);
        }
    }

    @ForceInline
    public static void exit(long result, int token) {
        if (token != 0) {
            Calls.leave(token, Record.EXIT, Calls.NUMBER_RESULT, null, result);
        }
    }

    @ForceInline
    public static void exit(int token) {
        if (token != 0) {
            Calls.leave(token, Record.EXIT, Calls.NO_RESULT, null, 0);
        }
    }

    @ForceInline
    public static void thrown(int token) {
        if (token != 0) {
            Calls.leave(token, Record.THROW, Calls.NO_RESULT, null, 0);
        }
    }

    /** Records a step of synchronisation. The kind is one of Record's, and says what the detail is. */
    @ForceInline
    public static void order(Object object, int kind, int detail) {
        if (enabled != 0) {
            Ordering.record(object, kind, detail);
        }
    }

    /** Stops or resumes recording what this thread does. Returns how it was. */
    public static boolean mute(boolean isMuted) {
        ThreadState thread = ThreadState.current();
        boolean wasMuted = thread.isMuted;
        thread.isMuted = isMuted;
        return wasMuted;
    }
}
