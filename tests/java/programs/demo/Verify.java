package demo;

import java.io.IOException;
import java.util.Collections;
import java.util.zip.ZipEntry;
import java.util.zip.ZipFile;

/** Loads and links every class of some jars, which has the JVM verify it, and says how many passed. */
public final class Verify {
    private Verify() { }

    public static void main(String[] jars) throws IOException {
        int verified = 0;
        for (String jar : jars) {
            try (ZipFile file = new ZipFile(jar)) {
                for (ZipEntry entry : Collections.list(file.entries())) {
                    String name = entry.getName();
                    if (name.endsWith(".class") && !name.contains("-")) {
                        verified += verify(name.substring(0, name.length() - 6).replace('/', '.'));
                    }
                }
            }
        }
        System.out.println("verified " + verified);
    }

    private static int verify(String name) {
        try {
            Class.forName(name, false, Verify.class.getClassLoader()).getDeclaredConstructors();
            return 1;
        } catch (VerifyError | ClassFormatError broken) {
            System.out.println(name + " is broken: " + broken);
            return 0;
        } catch (ClassNotFoundException | LinkageError lacksLibrary) {
            return 0;
        }
    }
}
