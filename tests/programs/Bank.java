/** Two threads on a native account. The arguments are the library, and `bug` or `twin`. */
public class Bank {
    static native int balance();

    static native void store(int balance);

    public static void main(String[] arguments) throws Exception {
        System.load(arguments[0]);
        System.out.println("ready");
        System.in.read();
        boolean isBuggy = arguments[1].equals("bug");
        // Enough calls for the JIT to compile the loop and its stubs, with stack walks meanwhile.
        for (int round = 0; round < 3000; round++) {
            store(balance() + 1);
            if (round % 1000 == 0) {
                System.gc();
            }
        }
        Thread closer = new Thread(() -> store(0));
        int balance = balance();
        if (isBuggy) {
            run(closer);
        }
        store(balance + 1);
        if (!isBuggy) {
            run(closer);
        }
        System.out.println("balance " + balance());
    }

    private static void run(Thread thread) throws InterruptedException {
        thread.start();
        thread.join();
    }
}
