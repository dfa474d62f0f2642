package contractmon.entry;

import java.io.File;
import java.io.FileInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.lang.instrument.Instrumentation;
import java.lang.reflect.InvocationTargetException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.LinkOption;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.zip.CRC32;

/** Takes the monitor's folder, at once or whenever one appears. */
public final class Entry {
    /** The monitor looks for a thread of this name to tell that it need not attach. */
    private static final String DOORMAN = "contractmon-in";
    private static final long LOOK_MILLIS = 250;
    private static final long MAX_START_MILLIS = 20_000;
    private static final int GROUP_OR_OTHERS_WRITE = 022;
    /** By a checksum of their jars, so that attaching again loads nothing new. */
    private static final Map<Long, ClassLoader> LOADERS = new HashMap<>();

    private Entry() { }

    /** For attaching. */
    public static void agentmain(String argument, Instrumentation instrumentation) {
        take(instrumentation, false);
    }

    /** For -javaagent. The argument, if any, is a folder in which a waiting monitor is told of this JVM. */
    public static void premain(String argument, Instrumentation instrumentation) {
        try {
            if (argument == null || argument.isEmpty()) {
                Thread doorman = new Thread(rootGroup(), () -> keepDoor(instrumentation), DOORMAN, 0, false);
                doorman.setDaemon(true);
                doorman.start();
            } else {
                awaitMonitor(new File(argument, pid()), instrumentation);
            }
        } catch (IOException | InterruptedException | RuntimeException unwatched) {
            // Whatever is thrown here would end the JVM.
            return;
        }
    }

    private static void awaitMonitor(File request, Instrumentation instrumentation)
            throws IOException, InterruptedException {
        request.createNewFile();
        // The monitor removes the request if it will not come.
        for (long waited = 0; waited < MAX_START_MILLIS && request.exists(); waited += 2) {
            if (take(instrumentation, true)) {
                return;
            }
            Thread.sleep(2);
        }
    }

    private static ThreadGroup rootGroup() {
        ThreadGroup group = Thread.currentThread().getThreadGroup();
        while (group.getParent() != null) {
            group = group.getParent();
        }
        return group;
    }

    private static void keepDoor(Instrumentation instrumentation) {
        while (true) {
            take(instrumentation, false);
            try {
                Thread.sleep(LOOK_MILLIS);
            } catch (InterruptedException notForUs) {
                continue;
            }
        }
    }

    private static String pid() throws IOException {
        return new File("/proc/self").getCanonicalFile().getName();
    }

    /** Returns whether there was a plan. It never throws, since the JVM would print that in the program's output. */
    private static synchronized boolean take(Instrumentation instrumentation, boolean isAtStart) {
        File folder = null;
        try {
            File candidate = new File("/tmp/.contractmon-" + pid());
            if (!new File(candidate, "plan").exists() || !isOurs(candidate.toPath())) {
                return false;
            }
            folder = candidate;
            String plan = new String(read(new File(folder, "plan")), StandardCharsets.UTF_8);
            new File(folder, "plan").delete();
            loaderFor(folder).loadClass("contractmon.agent.Bootstrap")
                    .getMethod("start", Instrumentation.class, String.class, ThreadGroup.class, boolean.class)
                    .invoke(null, instrumentation, plan, rootGroup(), isAtStart);
            // The monitor would do this too, unless it has been killed.
            for (File file : folder.listFiles()) {
                file.delete();
            }
            folder.delete();
        } catch (InvocationTargetException failure) {
            complain(folder, failure.getCause());
        } catch (IOException | ReflectiveOperationException | RuntimeException | Error failure) {
            complain(folder, failure);
        }
        return folder != null;
    }

    /** Anyone can make a folder in /tmp, and this one's code is about to be run. */
    private static boolean isOurs(Path folder) throws IOException {
        String status = new String(read(new File("/proc/self/status")), StandardCharsets.ISO_8859_1);
        String user = status.substring(status.indexOf("\nUid:")).split("\t")[2];
        Map<String, Object> facts = Files.readAttributes(folder, "unix:uid,mode", LinkOption.NOFOLLOW_LINKS);
        return Integer.toUnsignedString((Integer) facts.get("uid")).equals(user)
                && ((Integer) facts.get("mode") & GROUP_OR_OTHERS_WRITE) == 0;
    }

    private static void complain(File folder, Throwable failure) {
        try {
            if (folder != null) {
                String text = failure instanceof IllegalStateException ? failure.getMessage() : failure.toString();
                Files.write(new File(folder, "error").toPath(), (text + "\n").getBytes(StandardCharsets.UTF_8));
            }
        } catch (IOException | RuntimeException nowhereToSay) {
            return;
        }
    }

    private static byte[] read(File file) throws IOException {
        try (InputStream stream = new FileInputStream(file)) {
            return stream.readAllBytes();
        }
    }

    private static ClassLoader loaderFor(File folder) throws IOException {
        File[] files = folder.listFiles();
        Arrays.sort(files);
        List<byte[]> jars = new ArrayList<>();
        CRC32 checksum = new CRC32();
        for (File file : files) {
            if (file.getName().endsWith(".jar")) {
                jars.add(read(file));
                checksum.update(jars.get(jars.size() - 1));
            }
        }
        if (!LOADERS.containsKey(checksum.getValue())) {
            LOADERS.put(checksum.getValue(), new MemoryLoader(jars));
        }
        return LOADERS.get(checksum.getValue());
    }
}
