package contractmon.agent;

import java.io.IOException;
import java.lang.instrument.Instrumentation;
import java.lang.invoke.MethodHandles;
import java.nio.charset.StandardCharsets;
import java.util.Map;
import java.util.Set;

/** Puts the runtime into java.base. It names none of the runtime's classes, since they are not there yet. */
public final class Bootstrap {
    private static MethodHandles.Lookup javaLang;

    private Bootstrap() { }

    /** The entry calls this, by name. */
    public static void start(Instrumentation instrumentation, String plan, ThreadGroup group, boolean isAtStart)
            throws IOException, IllegalAccessException, InterruptedException {
        if (javaLang == null) {
            // Only the agent's own class loader gains access.
            Map<String, Set<Module>> opens = Map.of("java.lang", Set.of(Bootstrap.class.getModule()));
            instrumentation.redefineModule(Object.class.getModule(), Set.of(), Map.of(), opens, Set.of(), Map.of());
            javaLang = MethodHandles.privateLookupIn(Object.class, MethodHandles.lookup());
            for (String name : new String(resource("runtime.list"), StandardCharsets.UTF_8).split("\n")) {
                // The same runtime may have come with another ASM.
                if (Class.forName(Object.class.getModule(), name.replace('/', '.')) == null) {
                    define(resource(name + ".bin"));
                }
            }
        }
        Session.start(instrumentation, plan, group, isAtStart);
    }

    static void define(byte[] bytes) throws IllegalAccessException {
        javaLang.defineClass(bytes);
    }

    private static byte[] resource(String name) throws IOException {
        return Bootstrap.class.getClassLoader().getResourceAsStream(name).readAllBytes();
    }
}
