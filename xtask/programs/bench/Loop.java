package bench;

import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;

/** For each line of its input, makes so many calls on a map, and prints the nanoseconds that each took. */
public final class Loop {
    private static final Map<Integer, Integer> MAP = new ConcurrentHashMap<>();
    private static long sum;

    private Loop() { }

    private static void fill() {
        for (int key = 0; key < 64; key++) {
            MAP.put(key, key);
        }
    }

    private static void burst(int calls) {
        for (int call = 0; call < calls; call++) {
            sum += MAP.get(call & 63);
        }
    }

    public static void main(String[] arguments) throws IOException {
        fill();
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        System.out.println("ready");
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            int calls = Integer.parseInt(line);
            long start = System.nanoTime();
            burst(calls);
            System.out.println((System.nanoTime() - start) / (double) calls);
        }
    }
}
