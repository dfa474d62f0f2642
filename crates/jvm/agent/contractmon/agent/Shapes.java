package contractmon.agent;

import contractmon.runtime.Name;
import contractmon.runtime.TypeFacts;
import java.io.File;
import java.io.FileInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.net.URISyntaxException;
import java.net.URL;
import java.security.CodeSource;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collections;
import java.util.HashMap;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.Set;
import java.util.WeakHashMap;
import java.util.concurrent.ConcurrentHashMap;
import java.util.zip.ZipEntry;
import java.util.zip.ZipFile;
import org.objectweb.asm.ClassReader;
import org.objectweb.asm.ClassVisitor;
import org.objectweb.asm.FieldVisitor;
import org.objectweb.asm.MethodVisitor;
import org.objectweb.asm.Opcodes;

/** What classes declare, found without loading them. Names have slashes. */
final class Shapes {
    private static final int MAX_DEPTH = 64;

    private final Map<ClassLoader, Map<String, Optional<Shape>>> known =
            Collections.synchronizedMap(new WeakHashMap<>());
    /** Where each class that was loaded before we came has its file. */
    private final Map<String, URL> origins = new ConcurrentHashMap<>();
    private volatile boolean haveLoadersRun;

    /** One class's own declarations. */
    static final class Shape extends ClassVisitor {
        final List<String> parents = new ArrayList<>();
        /** By name, whether each is volatile. */
        final Map<String, Boolean> fields = new HashMap<>();
        /** By name, the descriptor of each overload. */
        final Map<String, List<String>> methods = new HashMap<>();
        String name;
        int access;
        /** It is built to be changed while it is shared. */
        boolean isThreadSafe;

        Shape(ClassReader reader) {
            super(Opcodes.ASM9);
            reader.accept(this, ClassReader.SKIP_CODE | ClassReader.SKIP_DEBUG);
        }

        @Override
        public void visit(int version, int flags, String own, String signature, String parent, String[] interfaces) {
            name = own;
            access = flags;
            if (parent != null) {
                parents.add(parent);
            }
            parents.addAll(Arrays.asList(interfaces));
        }

        @Override
        public FieldVisitor visitField(int flags, String field, String descriptor, String signature, Object value) {
            boolean isVolatile = (flags & Opcodes.ACC_VOLATILE) != 0;
            fields.put(field, isVolatile);
            isThreadSafe |= (flags & (Opcodes.ACC_STATIC | Opcodes.ACC_TRANSIENT)) == 0
                    && (isVolatile || descriptor.startsWith("Ljava/util/concurrent/"));
            return null;
        }

        @Override
        public MethodVisitor visitMethod(int flags, String method, String descriptor, String signature,
                String[] exceptions) {
            methods.computeIfAbsent(method, unused -> new ArrayList<>()).add(descriptor);
            isThreadSafe |= (flags & (Opcodes.ACC_SYNCHRONIZED | Opcodes.ACC_STATIC)) == Opcodes.ACC_SYNCHRONIZED;
            return null;
        }
    }

    /** A class and all its supertypes, as far as they were found. */
    static final class Family {
        final List<Shape> shapes = new ArrayList<>();
        /** Dotted. */
        final Set<String> names = new LinkedHashSet<>();
        boolean isWhole = true;
    }

    static byte[] ofTheJdk(String name) {
        try (InputStream stream = ClassLoader.getPlatformClassLoader().getResourceAsStream(name + ".class")) {
            return stream == null ? null : stream.readAllBytes();
        } catch (IOException unreadable) {
            return null;
        }
    }

    void learnLoaded(Class<?>[] classes) {
        for (Class<?> type : classes) {
            CodeSource source = type.getClassLoader() == null ? null : type.getProtectionDomain().getCodeSource();
            if (source != null && source.getLocation() != null) {
                origins.put(type.getName().replace('.', '/'), source.getLocation());
            }
        }
    }

    void learn(ClassLoader loader, ClassReader reader) {
        knownTo(loader).put(reader.getClassName(), Optional.of(new Shape(reader)));
    }

    void noteLoaderRan(ClassLoader loader) {
        haveLoadersRun |= loader != null && !TypeFacts.isOfTheJdk(loader.getClass());
    }

    boolean takeWhetherLoadersRan() {
        boolean haveRun = haveLoadersRun;
        haveLoadersRun = false;
        return haveRun;
    }

    private Map<String, Optional<Shape>> knownTo(ClassLoader loader) {
        return known.computeIfAbsent(loader, unused -> new ConcurrentHashMap<>());
    }

    /** Null if its file is not found. Only a loader that is loading a class just now may be asked. */
    private Shape of(ClassLoader loader, String name, boolean mayAsk) {
        boolean isOfTheJdk = name.startsWith("java/");
        Map<String, Optional<Shape>> cache = knownTo(isOfTheJdk ? null : loader);
        Optional<Shape> shape = cache.get(name);
        if (shape == null) {
            boolean isSafe = mayAsk || loader != null && TypeFacts.isOfTheJdk(loader.getClass());
            byte[] bytes = isOfTheJdk || loader == null ? ofTheJdk(name) : isSafe ? ask(loader, name) : read(name);
            shape = Optional.ofNullable(bytes == null ? null : new Shape(ClassRewriter.readerOf(bytes)));
            if (shape.isPresent() || isSafe) {
                cache.put(name, shape);
            }
        }
        return shape.orElse(null);
    }

    private byte[] ask(ClassLoader loader, String name) {
        noteLoaderRan(loader);
        try (InputStream stream = loader.getResourceAsStream(name + ".class")) {
            return stream == null ? null : stream.readAllBytes();
        } catch (IOException | RuntimeException unreadable) {
            return null;
        }
    }

    /** A loader that has been stopped, as an undeployed web application's has, complains when it is asked. */
    private byte[] read(String name) {
        URL origin = origins.get(name);
        try {
            File file = origin == null || !origin.getProtocol().equals("file") ? null : new File(origin.toURI());
            if (file == null) {
                return ofTheJdk(name);
            }
            if (file.isDirectory()) {
                try (InputStream stream = new FileInputStream(new File(file, name + ".class"))) {
                    return stream.readAllBytes();
                }
            }
            try (ZipFile jar = new ZipFile(file)) {
                ZipEntry entry = jar.getEntry(name + ".class");
                return entry == null ? null : jar.getInputStream(entry).readAllBytes();
            }
        } catch (IOException | URISyntaxException | IllegalArgumentException unreadable) {
            return null;
        }
    }

    Family familyOf(ClassLoader loader, String name, boolean mayAsk) {
        Family family = new Family();
        add(loader, name, mayAsk, family, 0);
        return family;
    }

    private void add(ClassLoader loader, String name, boolean mayAsk, Family family, int depth) {
        if (family.names.add(Name.dotted(name))) {
            Shape shape = depth < MAX_DEPTH ? of(loader, name, mayAsk) : null;
            family.isWhole &= shape != null;
            if (shape != null) {
                family.shapes.add(shape);
                shape.parents.forEach(parent -> add(loader, parent, mayAsk, family, depth + 1));
            }
        }
    }

    /** The class that declares the field if it is volatile, or may be. Otherwise null. */
    String declarerIfVolatile(ClassLoader loader, String owner, String field, boolean mayAsk) {
        Shape own = of(loader, owner, mayAsk);
        boolean isOwn = own != null && own.fields.containsKey(field);
        for (Shape shape : isOwn ? List.of(own) : familyOf(loader, owner, mayAsk).shapes) {
            if (shape.fields.containsKey(field)) {
                return shape.fields.get(field) ? shape.name : null;
            }
        }
        return owner;
    }

    /** For a class of the program. A hook calls this, so no loader is asked. */
    boolean holdsChangingState(Class<?> type) {
        for (Class<?> own = type; own != null && own != Object.class; own = own.getSuperclass()) {
            if (TypeFacts.isOfTheJdk(own)) {
                return own.getName().startsWith("java.util.") && !own.getName().contains("Abstract");
            }
            learnLoaded(new Class<?>[] {own});
            Shape shape = of(own.getClassLoader(), own.getName().replace('.', '/'), false);
            if (shape != null && shape.isThreadSafe) {
                return true;
            }
        }
        return false;
    }
}
