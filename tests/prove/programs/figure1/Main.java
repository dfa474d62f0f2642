package demo;

/** Two threads that each add one to a shared counter, whose field they use directly. */
public final class Main {
    private Main() {
    }

    public static void main(String[] arguments) {
        Counter tally = new Counter();
        new Thread(new Session(tally)).start();
        new Thread(new Session(tally)).start();
    }
}

final class Counter {
    int count;

    Counter() {
        count = 0;
    }
}

final class Session implements Runnable {
    Counter counter;

    Session(Counter shared) {
        counter = shared;
    }

    @Override
    public void run() {
        synchronized (counter) {
            counter.count++;
        }
    }
}
