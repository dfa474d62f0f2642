package demo;

import java.util.Hashtable;
import java.util.List;
import java.util.Map;
import java.util.Vector;

/**
 * The bugs that the research on contracts is tried on, each in a few lines: an account, two coordinates, a local copy,
 * a task table, block allocation, a database of results, a connection, and an array list. Every method of every class
 * here is thread-safe on its own.
 */
public final class Papers {
    private Papers() { }

    /** A balance. */
    static final class Account {
        private int balance;

        synchronized int getBalance() {
            return balance;
        }

        synchronized void setBalance(int value) {
            balance = value;
        }
    }

    /** Two numbers that belong together. */
    static final class Point {
        private int x;
        private int y;

        synchronized int getX() {
            return x;
        }

        synchronized int getY() {
            return y;
        }

        synchronized void setX(int value) {
            x = value;
        }

        synchronized void setY(int value) {
            y = value;
        }

        synchronized void setBoth(int value) {
            x = value;
            y = value;
        }
    }

    /** A value that threads copy. */
    static final class Cell {
        private long value;

        synchronized long load() {
            return value;
        }

        synchronized void store(long next) {
            value = next;
        }
    }

    /** What each task is to achieve, and whether it has. */
    static final class Tasks {
        private final int[] goals = new int[2];
        private final boolean[] achieved = new boolean[2];

        synchronized void setGoal(int task, int goal) {
            goals[task] = goal;
        }

        synchronized void setAchieved(int task) {
            achieved[task] = true;
        }

        synchronized boolean isAchieved(int task) {
            return achieved[task];
        }
    }

    /** Which blocks of a buffer are in use. */
    static final class Blocks {
        private final java.util.BitSet used = new java.util.BitSet();

        synchronized int findFree() {
            return used.nextClearBit(0);
        }

        synchronized void markUsed(int block) {
            used.set(block);
        }
    }

    /** Results, each under the next key. */
    static final class Results {
        private int lastKey;

        synchronized int maxKey() {
            return lastKey;
        }

        synchronized void insert(int key) {
            lastKey = key;
        }
    }

    /** A socket, and a count of what it has sent. */
    static final class Link {
        private boolean isOpen = true;
        private int sent;

        synchronized boolean isOpen() {
            return isOpen;
        }

        synchronized void send() {
            sent++;
        }

        synchronized void close() {
            isOpen = false;
        }

        synchronized void resetCount() {
            sent = 0;
        }
    }

    static void deposit(Account account) {
        synchronized (Scene.lock(account)) {
            int balance = account.getBalance();
            Scene.gap();
            account.setBalance(balance + 10);
        }
    }

    static void readPoint(Point point) {
        synchronized (Scene.lock(point)) {
            point.getX();
            Scene.gap();
            point.getY();
        }
    }

    static void resetPoint(Point point) {
        synchronized (Scene.lock(point)) {
            point.setX(0);
            Scene.gap();
            point.setY(0);
        }
    }

    static void movePoint(Point point) {
        synchronized (Scene.lock(point)) {
            point.setBoth(5);
        }
    }

    static void bump(Cell cell) {
        synchronized (Scene.lock(cell)) {
            long copy = cell.load();
            Scene.gap();
            cell.store(copy + 1);
        }
    }

    static void achieve(Tasks tasks) {
        synchronized (Scene.lock(tasks)) {
            tasks.setGoal(1, 42);
            Scene.gap();
            tasks.setAchieved(1);
        }
    }

    static void supervise(Tasks tasks) {
        synchronized (Scene.lock(tasks)) {
            tasks.isAchieved(1);
        }
    }

    static void allocate(Blocks blocks) {
        synchronized (Scene.lock(blocks)) {
            int block = blocks.findFree();
            Scene.gap();
            blocks.markUsed(block);
        }
    }

    static void save(Results results) {
        synchronized (Scene.lock(results)) {
            int key = results.maxKey();
            Scene.gap();
            results.insert(key + 1);
        }
    }

    static void trySend(Link link) {
        synchronized (Scene.lock(link)) {
            if (link.isOpen()) {
                Scene.gap();
                link.send();
            }
        }
    }

    static void disconnect(Link link) {
        synchronized (Scene.lock(link)) {
            link.close();
            Scene.gap();
            link.resetCount();
        }
    }

    static void addAndFind(List<String> list) {
        synchronized (Scene.lock(list)) {
            list.add("d");
            Scene.gap();
            list.indexOf("d");
        }
    }

    static void findIfThere(List<String> list) {
        synchronized (Scene.lock(list)) {
            if (list.contains("a")) {
                Scene.gap();
                list.indexOf("a");
            }
        }
    }

    static void getFound(List<String> list) {
        synchronized (Scene.lock(list)) {
            int index = list.indexOf("b");
            Scene.gap();
            list.get(index);
        }
    }

    static void getBySize(List<String> list) {
        synchronized (Scene.lock(list)) {
            int size = list.size();
            Scene.gap();
            list.get(size - 3);
        }
    }

    static void removeFirst(List<String> list) {
        synchronized (Scene.lock(list)) {
            list.remove(0);
        }
    }

    static void putAndGet(Map<Integer, Double> map) {
        synchronized (Scene.lock(map)) {
            map.put(1, 0.5);
            Scene.gap();
            map.get(1);
        }
    }

    static void removeKey(Map<Integer, Double> map) {
        synchronized (Scene.lock(map)) {
            map.remove(1);
        }
    }

    public static void main(String[] arguments) throws InterruptedException {
        Pack.both(new Account(), Papers::deposit, Papers::deposit);
        Pack.both(new Point(), Papers::readPoint, Papers::movePoint);
        Pack.both(new Point(), Papers::resetPoint, Papers::movePoint);
        Pack.both(new Cell(), Papers::bump, Papers::bump);
        Pack.both(new Tasks(), Papers::achieve, Papers::supervise);
        Pack.both(new Blocks(), Papers::allocate, Papers::allocate);
        Pack.both(new Results(), Papers::save, Papers::save);
        Pack.both(new Link(), Papers::trySend, Papers::disconnect);
        Pack.both(new Link(), Papers::disconnect, Papers::trySend);
        List<String> letters = List.of("a", "b", "c", "e");
        Pack.<List<String>>both(new Vector<>(letters), Papers::addAndFind, Papers::removeFirst);
        Pack.<List<String>>both(new Vector<>(letters), Papers::findIfThere, Papers::removeFirst);
        Pack.<List<String>>both(new Vector<>(letters), Papers::getFound, Papers::removeFirst);
        Pack.<List<String>>both(new Vector<>(letters), Papers::getBySize, Papers::removeFirst);
        Pack.both(new Hashtable<Integer, Double>(), Papers::putAndGet, Papers::removeKey);
    }
}
