package contractmon.agent;

import contractmon.runtime.Name;
import contractmon.runtime.Plan;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.WeakHashMap;
import java.util.concurrent.ConcurrentHashMap;
import org.objectweb.asm.Opcodes;
import org.objectweb.asm.Type;

/** Says which names a call site may turn out to fit. Its receiver's class decides, when it runs. */
final class Candidates {
    private final Plan plan;
    private final Shapes shapes;
    private final Notes notes;
    /** By a method's name. */
    private final Map<String, List<Name>> byMethod = new ConcurrentHashMap<>();
    /** By a dotted type that is not a glob. */
    private final Map<String, List<Name>> byType = new HashMap<>();
    private final Map<String, Shapes.Family> jdkTypes = new HashMap<>();
    /** The answers so far, since most calls are of a few methods. */
    private final Map<ClassLoader, Map<String, List<Name>>> known = Collections.synchronizedMap(new WeakHashMap<>());

    Candidates(Plan plan, Shapes shapes, Notes notes) {
        this.plan = plan;
        this.shapes = shapes;
        this.notes = notes;
        for (Name name : plan.names) {
            byType.computeIfAbsent(name.type, unused -> new ArrayList<>()).add(name);
        }
        byType.forEach((type, names) -> {
            Shapes.Family family = type.startsWith("java") ? find(null, type, false) : null;
            if (family != null) {
                jdkTypes.put(type, family);
                names.forEach(name -> notes.loaded(name, declares(family, name, null, null)));
            }
        });
    }

    /** Any of the last dots may stand for the dollar of a nested class. Null if there is no such class. */
    private Shapes.Family find(ClassLoader loader, String dotted, boolean mayAsk) {
        StringBuilder name = new StringBuilder(dotted.replace('.', '/'));
        while (!Name.isGlob(dotted)) {
            Shapes.Family family = shapes.familyOf(loader, name.toString(), mayAsk);
            int slash = name.lastIndexOf("/");
            if (!family.shapes.isEmpty() || slash < 0) {
                return family.shapes.isEmpty() ? null : family;
            }
            name.setCharAt(slash, '$');
        }
        return null;
    }

    /** A name with a mistake in it would otherwise look like one that was never called. */
    void noteLoaded(ClassLoader loader, String type) {
        String dotted = Name.dotted(type);
        for (Name name : jdkTypes.containsKey(dotted) ? List.<Name>of() : byType.getOrDefault(dotted, List.of())) {
            Shapes.Family family = shapes.familyOf(loader, type, false);
            notes.loaded(name, !family.isWhole || declares(family, name, null, null));
        }
    }

    static String[] parameters(String descriptor) {
        Type[] types = Type.getArgumentTypes(descriptor);
        String[] names = new String[types.length];
        for (int index = 0; index < types.length; index++) {
            names[index] = Name.dotted(types[index].getClassName());
        }
        return names;
    }

    private List<Name> named(String method) {
        List<Name> names = byMethod.get(method);
        if (names == null) {
            names = new ArrayList<>();
            for (Name name : method.startsWith("<") ? List.<Name>of() : plan.names) {
                if (Name.fits(name.method, method)) {
                    names.add(name);
                }
            }
            byMethod.put(method, names);
        }
        return names;
    }

    boolean mayBeWatched(ClassLoader loader, String owner, String method, String descriptor) {
        return !of(loader, owner, method, descriptor, false, false, (char) 0).isEmpty()
                || !of(loader, owner, method, descriptor, true, false, (char) 0).isEmpty();
    }

    List<Name> of(ClassLoader loader, String owner, String method, String descriptor, boolean isStatic,
            boolean mayAsk, char jdkFlag) {
        if (named(method).isEmpty() || owner.startsWith("[")) {
            return List.of();
        }
        Map<String, List<Name>> cache = known.computeIfAbsent(loader, unused -> new ConcurrentHashMap<>());
        String key = owner + "." + method + descriptor + isStatic + mayAsk + jdkFlag;
        List<Name> found = cache.get(key);
        if (found == null) {
            found = search(loader, owner, method, descriptor, isStatic, mayAsk, jdkFlag);
            cache.put(key, found);
        }
        return found;
    }

    private List<Name> search(ClassLoader loader, String owner, String method, String descriptor, boolean isStatic,
            boolean mayAsk, char jdkFlag) {
        List<Name> found = new ArrayList<>();
        String[] parameters = parameters(descriptor);
        Shapes.Family written = null;
        for (Name name : named(method)) {
            if (!name.fitsMethod(method, parameters, isStatic) || jdkFlag != 0 && !name.has(jdkFlag)) {
                continue;
            }
            Shapes.Family type = jdkTypes.get(name.type);
            if (type != null && !declares(type, name, method, descriptor)) {
                continue;
            }
            written = written == null ? shapes.familyOf(loader, owner, mayAsk) : written;
            if (name.typeAmong(written.names) != null ? isOwnMethod(name, method, owner)
                    : !isStatic && mayBeBoth(written, type == null ? find(loader, name.type, mayAsk) : type, name,
                            method, descriptor)) {
                found.add(name);
            }
        }
        return found;
    }

    /** A glob does not mean the methods that every object has, such as wait and getClass. */
    private static boolean isOwnMethod(Name name, String method, String owner) {
        return !Name.isGlob(name.method) || !List.of("wait", "notify", "notifyAll", "getClass").contains(method)
                && !method.startsWith("access$") && !method.startsWith("lambda$") && !owner.equals("java/lang/Object");
    }

    /** Whether one object can be of the type that the call was written for, and of the name's type. */
    private static boolean mayBeBoth(Shapes.Family written, Shapes.Family type, Name name, String method,
            String descriptor) {
        if (written.shapes.isEmpty()) {
            return type == null ? !Name.isGlob(name.method) : declares(type, name, method, descriptor);
        }
        int access = written.shapes.get(0).access;
        boolean isInterface = (access & Opcodes.ACC_INTERFACE) != 0;
        if (type == null) {
            // The type is a glob, or is not there to be read. The JDK's types extend only its own base types.
            String own = written.shapes.get(0).name;
            boolean isBase = isInterface || own.contains("/Abstract") || own.equals("java/lang/Number");
            boolean isPossible = !name.type.startsWith("java.") || own.startsWith("java/") && isBase;
            return !Name.isGlob(name.method) && (access & Opcodes.ACC_FINAL) == 0 && (isPossible || !written.isWhole);
        }
        int own = type.shapes.get(0).access;
        boolean isOpen = isInterface && (own & Opcodes.ACC_FINAL) == 0
                || (own & Opcodes.ACC_INTERFACE) != 0 && (access & Opcodes.ACC_FINAL) == 0;
        return declares(type, name, method, descriptor)
                && (isOpen || !written.isWhole || type.names.contains(written.names.iterator().next()));
    }

    /** Whether the type has a method that fits the name and, if they are given, could be this one. */
    private static boolean declares(Shapes.Family type, Name name, String method, String descriptor) {
        for (Shapes.Shape shape : type.shapes) {
            if (shape.name.equals("java/lang/Object") && Name.isGlob(name.method)) {
                continue;
            }
            for (String own : method == null ? shape.methods.keySet() : List.of(method)) {
                for (String signature : shape.methods.getOrDefault(own, List.of())) {
                    if (method != null ? erased(signature).equals(erased(descriptor))
                            : Name.fits(name.method, own) && name.fitsMethod(own, parameters(signature), false)) {
                        return true;
                    }
                }
            }
        }
        return false;
    }

    /** An override may narrow the types of objects, and nothing else. */
    private static String erased(String descriptor) {
        StringBuilder kinds = new StringBuilder();
        for (Type type : Type.getArgumentTypes(descriptor)) {
            kinds.append(type.getSort() < Type.ARRAY ? type.getDescriptor() : "L");
        }
        return kinds.toString();
    }
}
