package contractmon.agent;

import contractmon.runtime.Hooks;
import contractmon.runtime.Name;
import contractmon.runtime.Plan;
import contractmon.runtime.Stacks;
import contractmon.runtime.TypeFacts;
import java.lang.instrument.ClassFileTransformer;
import java.lang.instrument.Instrumentation;
import java.lang.instrument.UnmodifiableClassException;
import java.security.ProtectionDomain;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Map;
import java.util.WeakHashMap;
import java.util.concurrent.ConcurrentHashMap;

/** Has classes rewritten as they are loaded, and those that were loaded before. */
final class Transformer implements ClassFileTransformer {
    /** All threads are stopped while one batch is swapped in. */
    private static final int BATCH = 24;
    private static final long BETWEEN_BATCHES_MILLIS = 5;

    private final Instrumentation instrumentation;
    private final Plan plan;
    private final Notes notes;
    private final Shapes shapes = new Shapes();
    private final Candidates candidates;
    private final StaleFrames stale;
    /** For each loader, the classes that have been looked at, and whether each was changed. */
    private final Map<ClassLoader, Map<String, Boolean>> seen = Collections.synchronizedMap(new WeakHashMap<>());
    private final Map<ClassLoader, Boolean> seesHooks = Collections.synchronizedMap(new WeakHashMap<>());
    private int hooks;

    Transformer(Instrumentation instrumentation, Plan plan, Notes notes) {
        this.instrumentation = instrumentation;
        this.plan = plan;
        this.notes = notes;
        candidates = new Candidates(plan, shapes, notes);
        stale = new StaleFrames(notes);
        plan.inspector = shapes::holdsChangingState;
    }

    void install() {
        // This loads all that rewriting needs, before it can be asked to rewrite one of those classes.
        byte[] sample = Shapes.ofTheJdk("java/util/concurrent/FutureTask");
        new ClassRewriter(plan, candidates, shapes, notes, null, "", 'x').rewrite(sample, false);
        instrumentation.addTransformer(this, true);
        rewriteLoaded();
        stale.settle();
        notes.rewritten(hooks);
    }

    /** Call it once a second. A class that a loader loads while it answers us is not shown to us. */
    void review() {
        if (shapes.takeWhetherLoadersRan()) {
            rewriteLoaded();
        }
        stale.review();
    }

    void uninstall() {
        instrumentation.removeTransformer(this);
        List<Class<?>> changed = new ArrayList<>();
        for (Class<?> type : instrumentation.getAllLoadedClasses()) {
            if (seenBy(type.getClassLoader()).getOrDefault(internalName(type), false)) {
                changed.add(type);
            }
        }
        retransform(changed);
    }

    private Map<String, Boolean> seenBy(ClassLoader loader) {
        return seen.computeIfAbsent(loader, unused -> new ConcurrentHashMap<>());
    }

    private static String internalName(Class<?> type) {
        return type.getName().replace('.', '/');
    }

    private void rewriteLoaded() {
        Class<?>[] all = instrumentation.getAllLoadedClasses();
        shapes.learnLoaded(all);
        List<Class<?>> wanted = new ArrayList<>();
        for (Class<?> type : all) {
            String name = internalName(type);
            if (instrumentation.isModifiableClass(type) && !isOurs(type.getClassLoader(), name)
                    && seenBy(type.getClassLoader()).putIfAbsent(name, false) == null) {
                candidates.noteLoaded(type.getClassLoader(), name);
                stale.noteLoaded(name);
                if (TypeFacts.isOfTheJdk(type) ? jdkFlag(name) != 0 : plan.predicts || mayCallWatched(type)) {
                    wanted.add(type);
                }
            }
        }
        retransform(wanted);
        stale.find();
    }

    private boolean mayCallWatched(Class<?> type) {
        for (String[] member : TypeFacts.membersUsedBy(type)) {
            if (candidates.mayBeWatched(type.getClassLoader(), member[0], member[1], member[2])) {
                return true;
            }
        }
        return false;
    }

    private void retransform(List<Class<?>> classes) {
        for (int start = 0; start < classes.size(); start += BATCH) {
            List<Class<?>> batch = classes.subList(start, Math.min(start + BATCH, classes.size()));
            if (tryToRetransform(batch) != null) {
                for (Class<?> type : batch) {
                    Throwable refusal = tryToRetransform(List.of(type));
                    // A class that cannot be linked, for want of another, cannot run either.
                    if (refusal != null && !(refusal instanceof NoClassDefFoundError)) {
                        notes.unwatched(type.getName(), "the JVM would not replace it: " + refusal, null, true);
                    }
                }
            }
            Session.pause(BETWEEN_BATCHES_MILLIS);
        }
    }

    private Throwable tryToRetransform(List<Class<?>> classes) {
        try {
            instrumentation.retransformClasses(classes.toArray(new Class<?>[0]));
            return null;
        } catch (UnmodifiableClassException | RuntimeException | LinkageError | InternalError refusal) {
            return refusal;
        }
    }

    private static boolean isOurs(ClassLoader loader, String name) {
        return name.startsWith("contractmon/entry/") || loader != null && "contractmon".equals(loader.getName());
    }

    /** 0 for a class of the JDK that is left alone. */
    private char jdkFlag(String name) {
        for (String[] entry : plan.jdkClasses) {
            if (Name.fits(entry[0], name)) {
                return entry[1].charAt(0);
            }
        }
        return 0;
    }

    @Override
    public byte[] transform(Module module, ClassLoader loader, String given, Class<?> redefined,
            ProtectionDomain domain, byte[] bytes) {
        String name = given;
        boolean wasMuted = Hooks.mute(true);
        try {
            name = given == null ? ClassRewriter.readerOf(bytes).getClassName() : given;
            boolean isOfTheJdk = TypeFacts.isOfTheJdk(loader, module, name);
            if (isOurs(loader, name) || isOfTheJdk && jdkFlag(name) == 0) {
                return null;
            }
            return rewrite(loader, name, isOfTheJdk ? jdkFlag(name) : 0, Stacks.moduleOf(module, domain),
                    redefined != null, bytes);
        } catch (RuntimeException | Error failure) {
            String place = String.valueOf(name).replace('/', '.');
            notes.unwatched(place, "it could not be rewritten: " + failure, null, true);
            return null;
        } finally {
            Hooks.mute(wasMuted);
        }
    }

    private byte[] rewrite(ClassLoader loader, String name, char jdkFlag, String module, boolean wasLoaded,
            byte[] bytes) {
        seenBy(loader).putIfAbsent(name, false);
        ClassRewriter rewriter = new ClassRewriter(plan, candidates, shapes, notes, loader, module, jdkFlag);
        byte[] rewritten = rewriter.rewrite(bytes, wasLoaded);
        if (!wasLoaded) {
            candidates.noteLoaded(loader, name);
        }
        if (rewritten == null) {
            return null;
        }
        if (!seesHooks(loader)) {
            notes.unwatched(name.replace('/', '.'), "its class loader hides java.lang", null, true);
            return null;
        }
        seenBy(loader).put(name, true);
        for (Map.Entry<String, Hooked> method : rewriter.hooked.entrySet()) {
            hooks += method.getValue().count;
            if (wasLoaded) {
                stale.changed(name.replace('/', '.') + "." + method.getKey(), method.getValue());
            }
        }
        return rewritten;
    }

    /** A sandbox's loader may let its classes see only some of the JDK. */
    private boolean seesHooks(ClassLoader loader) {
        Boolean known = seesHooks.get(loader);
        if (known == null) {
            try {
                known = Class.forName(Hooks.class.getName(), false, loader) == Hooks.class;
            } catch (ClassNotFoundException | RuntimeException | LinkageError hidden) {
                known = false;
            }
            shapes.noteLoaderRan(loader);
            seesHooks.put(loader, known);
        }
        return known;
    }
}
