package contractmon.runtime;

import java.lang.invoke.MethodHandles;
import java.lang.invoke.MethodType;
import java.lang.ref.WeakReference;
import java.lang.reflect.Field;
import java.util.ArrayList;
import java.util.Collection;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.function.Predicate;

/** What the hooks know of one class. Finding it out loads none of the program's classes. */
public final class TypeFacts {
    private static final ClassValue<TypeFacts> ALL = new ClassValue<TypeFacts>() {
        @Override
        protected TypeFacts computeValue(Class<?> type) {
            return new TypeFacts(type);
        }
    };
    private static final MethodHandles.Lookup TRUSTED = trustedLookup();
    private static final String LOCKS = "java.util.concurrent.locks.";
    private static final String[] UNCHANGING = {"Immutable", "Unmodifiable", "Empty", "Singleton", "Arrays$"};

    /** Its own dotted name first. */
    final Set<String> supertypes = new LinkedHashSet<>();
    final boolean hasOwnEquals;
    /** For a part of a lock, the field that holds what all its parts share. */
    final Field core;

    private final WeakReference<Class<?>> type;
    private final boolean isOfTheJdk;
    private final Map<String, Callee> callees = new ConcurrentHashMap<>();
    private volatile Plan planOfCallees;
    private volatile Boolean isMutable;

    private TypeFacts(Class<?> type) {
        this.type = new WeakReference<>(type);
        isOfTheJdk = isOfTheJdk(type);
        addSupertypes(type);
        Class<?> equality = declarer("equals", "(Ljava/lang/Object;)Z");
        hasOwnEquals = !type.isArray() && equality != Object.class && equality != Enum.class;
        core = coreOf(type);
    }

    static TypeFacts of(Class<?> type) {
        return ALL.get(type);
    }

    public static boolean isOfTheJdk(Class<?> type) {
        return isOfTheJdk(type.getClassLoader(), type.getModule(), type.getName().replace('.', '/'));
    }

    /** The name has slashes. */
    public static boolean isOfTheJdk(ClassLoader loader, Module module, String name) {
        return loader == null && module.isNamed() || loader == ClassLoader.getPlatformClassLoader()
                || name.startsWith("java/") || name.startsWith("jdk/") || name.startsWith("sun/")
                || module.isNamed() && module.getName().startsWith("jdk.");
    }

    /** The class, name and descriptor of each field and method that a loaded class refers to. */
    public static List<String[]> membersUsedBy(Class<?> type) {
        List<String[]> members = new ArrayList<>();
        jdk.internal.reflect.ConstantPool pool = constantsOf(type);
        for (int index = 1, size = pool.getSize(); index < size; index++) {
            jdk.internal.reflect.ConstantPool.Tag tag;
            try {
                tag = pool.getTagAt(index);
            } catch (IllegalArgumentException newerTag) {
                continue;
            }
            if (tag.name().endsWith("METHODREF")) {
                members.add(pool.getMemberRefInfoAt(index));
            }
        }
        return members;
    }

    private static jdk.internal.reflect.ConstantPool constantsOf(Class<?> type) {
        try {
            java.lang.reflect.Method getter = Class.class.getDeclaredMethod("getConstantPool");
            getter.setAccessible(true);
            return (jdk.internal.reflect.ConstantPool) getter.invoke(type);
        } catch (ReflectiveOperationException missing) {
            throw new IllegalStateException(missing);
        }
    }

    /** Reflection would load every class that a method's signature names. This finds one method alone. */
    private static MethodHandles.Lookup trustedLookup() {
        try {
            MethodHandles.lookup();
            Field field = MethodHandles.Lookup.class.getDeclaredField("IMPL_LOOKUP");
            field.setAccessible(true);
            return (MethodHandles.Lookup) field.get(null);
        } catch (ReflectiveOperationException missing) {
            throw new IllegalStateException(missing);
        }
    }

    private void addSupertypes(Class<?> from) {
        if (from != null && supertypes.add(Name.dotted(from.getName()))) {
            addSupertypes(from.getSuperclass());
            for (Class<?> implemented : from.getInterfaces()) {
                addSupertypes(implemented);
            }
        }
    }

    private static Field coreOf(Class<?> type) {
        for (Class<?> own = type; own != null; own = own.getSuperclass()) {
            if (own.getName().startsWith(LOCKS)) {
                boolean isPart = own.getName().endsWith("$ConditionObject") || own.getName().endsWith("LockView");
                boolean isLock = own.getName().startsWith(LOCKS + "Reentrant") && own.getName().endsWith("Lock");
                return isPart ? Fields.find(own, "this$0") : isLock ? Fields.find(own, "sync") : null;
            }
        }
        return null;
    }

    /** Null if it has no such method, or the descriptor names a class of the program. */
    private Class<?> declarer(String name, String descriptor) {
        try {
            MethodType signature = MethodType.fromMethodDescriptorString(descriptor,
                    ClassLoader.getPlatformClassLoader());
            return TRUSTED.revealDirect(TRUSTED.findVirtual(type.get(), name, signature)).getDeclaringClass();
        } catch (ReflectiveOperationException | RuntimeException | LinkageError missing) {
            return null;
        }
    }

    /** Whether calling the method runs the JDK's code. */
    boolean inherits(String name, String descriptor) {
        Class<?> declarer = isOfTheJdk ? Object.class : declarer(name, descriptor);
        return declarer != null && isOfTheJdk(declarer);
    }

    Callee callee(Site.Method method, Plan plan) {
        if (planOfCallees != plan) {
            callees.clear();
            planOfCallees = plan;
        }
        Callee callee = callees.get(method.key);
        if (callee == null || callee != Callee.UNWATCHED && !isOf(plan, callee)) {
            callee = Callee.of(method, this, plan);
            callees.put(method.key, callee);
        }
        return callee;
    }

    /** A thread that was held up may have put in a callee of the last plan. */
    private static boolean isOf(Plan plan, Callee callee) {
        Callee[] all = plan.callees;
        return callee.number < all.length && all[callee.number] == callee;
    }

    /** Whether losing such an object can lose more than the time that it took to make. */
    boolean isMutable(Plan plan) {
        Boolean known = isMutable;
        Predicate<Class<?>> inspector = plan.inspector;
        if (known == null && inspector != null) {
            Class<?> own = type.get();
            known = isOfTheJdk ? isMutableInTheJdk(own) : AutoCloseable.class.isAssignableFrom(own)
                    || inspector.test(own);
            isMutable = known;
        }
        return known != null && known;
    }

    private static boolean isMutableInTheJdk(Class<?> own) {
        String name = own.getName();
        for (String word : UNCHANGING) {
            if (name.contains(word)) {
                return false;
            }
        }
        return own == Object.class || Collection.class.isAssignableFrom(own) || Map.class.isAssignableFrom(own)
                || AutoCloseable.class.isAssignableFrom(own) || own == StringBuffer.class
                || name.startsWith("java.util.concurrent.") && !own.isEnum();
    }
}
