package demo;

import java.lang.instrument.ClassFileTransformer;
import java.lang.instrument.Instrumentation;
import java.nio.charset.StandardCharsets;
import java.security.ProtectionDomain;

/** Another tool's agent. It rewrites the shop too. */
public final class OtherAgent {
    private OtherAgent() { }

    public static void premain(String argument, Instrumentation instrumentation) {
        instrumentation.addTransformer(new ClassFileTransformer() {
            @Override
            public byte[] transform(ClassLoader loader, String name, Class<?> old, ProtectionDomain domain,
                    byte[] bytes) {
                if (!"demo/Shop".equals(name)) {
                    return null;
                }
                // It changes the word that the shop prints, which must outlast all that contractmon does.
                String text = new String(bytes, StandardCharsets.ISO_8859_1).replace("done ", "DONE ");
                return text.getBytes(StandardCharsets.ISO_8859_1);
            }
        }, true);
    }
}
