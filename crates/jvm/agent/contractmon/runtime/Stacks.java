package contractmon.runtime;

import java.security.CodeSource;
import java.security.ProtectionDomain;
import java.util.Iterator;
import java.util.function.Function;
import java.util.stream.Stream;

/** Walks the current thread's stack. */
public final class Stacks {
    private static final int MAX_FRAMES = 16;
    private static final String OWN_PREFIX = Stacks.class.getName().replace("Stacks", "");
    private static final StackWalker WALKER = StackWalker.getInstance(StackWalker.Option.RETAIN_CLASS_REFERENCE);

    private Stacks() { }

    /** The jar or folder that a class came from, or the name of its module in the JDK. */
    public static String moduleOf(Module module, ProtectionDomain domain) {
        CodeSource source = domain == null ? null : domain.getCodeSource();
        boolean isFile = source != null && source.getLocation() != null
                && !source.getLocation().getProtocol().equals("jrt");
        return isFile ? source.getLocation().getPath() : module.isNamed() ? module.getName() : "";
    }

    static void recordIfDue(ThreadState thread, Window window, Site site) {
        if (thread.mayBeEnclosed) {
            long start = System.nanoTime();
            Record record = thread.record.begin(Record.ENCLOSED, thread.id, 0, 0);
            thread.mayBeEnclosed = enclosing(record, window.plan);
            window.add(record.number(System.nanoTime() - start));
        }
        if (site.stacksLeft > 0) {
            site.stacksLeft--;
            long start = System.nanoTime();
            window.add(describe(thread.record.begin(Record.STACK, thread.id, 0, 0)).number(System.nanoTime() - start));
        }
    }

    /** Adds a line for each frame, in the form of Site.place. */
    static Record describe(Record record) {
        return record.text(WALKER.walk(new Function<Stream<StackWalker.StackFrame>, String>() {
            @Override
            public String apply(Stream<StackWalker.StackFrame> frames) {
                StringBuilder text = new StringBuilder();
                Iterator<StackWalker.StackFrame> each = frames.iterator();
                for (int count = 0; count < MAX_FRAMES && each.hasNext();) {
                    StackWalker.StackFrame frame = each.next();
                    Class<?> type = frame.getDeclaringClass();
                    if (!type.getName().startsWith(OWN_PREFIX)) {
                        String file = frame.getFileName();
                        text.append(type.getName()).append('\t').append(frame.getMethodName()).append('\t')
                                .append(file == null ? "" : file).append('\t').append(frame.getLineNumber())
                                .append('\t').append(moduleOf(type.getModule(), type.getProtectionDomain()))
                                .append('\n');
                        count++;
                    }
                }
                return text.toString();
            }
        }));
    }

    /**
     * Adds a line for each watched call that the thread is inside, in the form of a Callee's description. Returns
     * whether there is any. Calls inside those are the library's own, and must not be taken for the program's.
     */
    static boolean enclosing(Record record, Plan plan) {
        String found = WALKER.walk(new Function<Stream<StackWalker.StackFrame>, String>() {
            @Override
            public String apply(Stream<StackWalker.StackFrame> frames) {
                StringBuilder text = new StringBuilder();
                StackWalker.StackFrame called = null;
                for (Iterator<StackWalker.StackFrame> each = frames.iterator(); each.hasNext();) {
                    StackWalker.StackFrame frame = each.next();
                    if (called != null && !TypeFacts.isOfTheJdk(frame.getDeclaringClass())) {
                        describeIfWatched(called, plan, text);
                    }
                    called = frame;
                }
                return text.toString();
            }
        });
        record.text(found);
        return !found.isEmpty();
    }

    private static void describeIfWatched(StackWalker.StackFrame frame, Plan plan, StringBuilder text) {
        int start = text.length();
        String method = frame.getMethodName();
        for (Name name : plan.names) {
            String type = name.has(Name.ONLY_ORDERS) || !Name.fits(name.method, method) ? null
                    : name.typeAmong(TypeFacts.of(frame.getDeclaringClass()).supertypes);
            if (type != null) {
                text.append(text.length() == start ? method + "\tfalse\tfalse\t" : "\t");
                text.append(name.number).append(' ').append(type);
            }
        }
        text.append(text.length() == start ? "" : "\n");
    }
}
