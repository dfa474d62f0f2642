package demo;

/** Two threads that each add one to a shared counter, whose field is hidden from them. */
public final class Main {
    private Main() {
    }

    public static void main(String[] arguments) {
        Counter tally = new Counter();
        tally.increment();
        new Thread(new Session(tally)).start();
        new Thread(new Session(tally)).start();
    }
}

final class Counter {
    private int count;

    void increment() {
        count++;
    }

    int getCount() {
        return count;
    }
}

final class Session implements Runnable {
    private Counter counter;

    Session(Counter shared) {
        counter = shared;
    }

    @Override
    public void run() {
        synchronized (counter) {
            counter.increment();
        }
    }
}
