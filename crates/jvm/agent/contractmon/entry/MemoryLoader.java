package contractmon.entry;

import java.io.ByteArrayInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.zip.ZipEntry;
import java.util.zip.ZipInputStream;

/** Loads the agent and ASM from jars that are gone by then, apart from any ASM that the program has. */
final class MemoryLoader extends ClassLoader {
    private final Map<String, byte[]> files = new HashMap<>();

    MemoryLoader(List<byte[]> jars) throws IOException {
        super("contractmon", ClassLoader.getPlatformClassLoader());
        for (byte[] jar : jars) {
            ZipInputStream stream = new ZipInputStream(new ByteArrayInputStream(jar));
            for (ZipEntry entry = stream.getNextEntry(); entry != null; entry = stream.getNextEntry()) {
                files.put(entry.getName(), stream.readAllBytes());
            }
            stream.close();
        }
    }

    @Override
    protected Class<?> findClass(String name) throws ClassNotFoundException {
        byte[] bytes = files.get(name.replace('.', '/').concat(".class"));
        if (bytes == null) {
            throw new ClassNotFoundException(name);
        }
        return defineClass(name, bytes, 0, bytes.length);
    }

    @Override
    public InputStream getResourceAsStream(String name) {
        return files.containsKey(name) ? new ByteArrayInputStream(files.get(name)) : null;
    }
}
