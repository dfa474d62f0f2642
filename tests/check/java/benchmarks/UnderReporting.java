package underreporting;

import common.Contract;
import java.util.stream.IntStream;

/** A counter is doubled by adding to it what it held a moment ago. */
final class UnderReporting {
    @Contract(clauses = "V = read() add(V);")
    static final class Counter {
        private int total = 1;

        synchronized int read() { return total; }

        synchronized void add(int amount) { total += amount; }
    }

    static final Counter COUNTER = new Counter();

    static /*fix synchronized */ void twice() {
        int value = COUNTER.read();
        COUNTER.add(value); // bug: Counter_1
    }

    public static void main(String[] arguments) {
        IntStream.range(0, 8).parallel().forEach(turn -> twice());
    }
}
