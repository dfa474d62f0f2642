package bench;

import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.Exchanger;

/** Tomcat on loopback, beside a bug that strikes ten times a second. It prints its port, and ends with its input. */
public final class Web {
    private static final Map<String, String> CACHE = new ConcurrentHashMap<>();
    private static final Exchanger<String> TURN = new Exchanger<>();

    private Web() { }

    private static void lookUp() throws InterruptedException {
        CACHE.put("key", "value");
        if (CACHE.containsKey("key")) {
            TURN.exchange("checked");
            TURN.exchange("removed");
            CACHE.get("key");
        }
        Thread.sleep(100);
    }

    private static void evict() throws InterruptedException {
        TURN.exchange("checked");
        CACHE.remove("key");
        TURN.exchange("removed");
    }

    private static void repeat(demo.Scene.Step step) {
        demo.Scene.thread("bug", () -> {
            while (true) {
                step.run();
            }
        }).start();
    }

    public static void main(String[] arguments) throws Exception {
        System.out.println("port " + real.Servers.tomcat(arguments[0]));
        repeat(Web::lookUp);
        repeat(Web::evict);
        System.in.readAllBytes();
        Runtime.getRuntime().halt(0);
    }
}
