package demo;

import java.lang.invoke.MethodHandles;
import java.lang.invoke.VarHandle;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Queue;
import java.util.Timer;
import java.util.TimerTask;
import java.util.Vector;
import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.CyclicBarrier;
import java.util.concurrent.Exchanger;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.ForkJoinPool;
import java.util.concurrent.ForkJoinTask;
import java.util.concurrent.Future;
import java.util.concurrent.Semaphore;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicIntegerFieldUpdater;
import java.util.concurrent.atomic.AtomicLong;
import java.util.concurrent.locks.Condition;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReentrantLock;
import java.util.concurrent.locks.ReentrantReadWriteLock;
import java.util.concurrent.locks.StampedLock;
import java.util.function.Function;
import java.util.stream.IntStream;

/**
 * Hands a cell from one thread to another by each means that Java has. The buggy program uses the same means, but
 * writes after the hand-off, so each scene has one pair of writes that nothing orders. It prints how many there are.
 */
public final class Order {
    private static final VarHandle HANDLE;
    private static final AtomicIntegerFieldUpdater<Order> UPDATER =
            AtomicIntegerFieldUpdater.newUpdater(Order.class, "number");
    private static volatile boolean staticFlag;
    private static int scenes;

    private volatile int number;
    private volatile long wide;

    static {
        try {
            HANDLE = MethodHandles.lookup().findVarHandle(Order.class, "number", int.class);
        } catch (ReflectiveOperationException missing) {
            throw new IllegalStateException(missing);
        }
    }

    private Order() { }

    /** Not thread-safe. */
    static final class Cell {
        private int writes;

        void write() {
            writes++;
        }

        /** Makes the second write. */
        void writeAfter() {
            while (writes == 0) {
                Thread.yield();
            }
            write();
        }
    }

    /** Gets a task to another thread. */
    interface Starter {
        void start(Runnable task) throws Exception;
    }

    /** Its class is initialised by whichever thread comes first. */
    static final class Holder {
        static final Cell CELL = new Cell();

        static {
            CELL.write();
        }
    }

    /** Writes before the step, or in the buggy program after it. */
    static void around(Cell cell, Scene.Step send) throws Exception {
        if (Scene.FIXED) {
            cell.write();
        }
        send.run();
        if (!Scene.FIXED) {
            cell.write();
        }
    }

    static void handOver(Scene.Step send, Scene.Step receive) throws InterruptedException {
        Cell cell = new Cell();
        Scene.together(() -> around(cell, send), () -> {
            receive.run();
            cell.writeAfter();
        });
        scenes++;
    }

    static void until(Callable<Boolean> condition) throws Exception {
        while (!condition.call()) {
            Thread.sleep(1);
        }
    }

    static void submit(Starter starter) throws Exception {
        Cell cell = new Cell();
        around(cell, () -> starter.start(() -> cell.writeAfter()));
        while (cell.writes < 2) {
            Thread.yield();
        }
        scenes++;
    }

    /** The other way: the task writes, and this thread waits for it before it writes, or else after. */
    static void await(Function<Runnable, Scene.Step> starter) throws Exception {
        Cell cell = new Cell();
        Scene.Step wait = starter.apply(() -> cell.write());
        if (Scene.FIXED) {
            wait.run();
        }
        cell.writeAfter();
        wait.run();
        scenes++;
    }

    static void monitors() throws InterruptedException {
        int[] flag = new int[3];
        handOver(() -> {
            synchronized (flag) {
                flag[0] = 1;
                flag.notifyAll();
            }
        }, () -> {
            synchronized (flag) {
                while (flag[0] == 0) {
                    flag.wait();
                }
            }
        });
        handOver(() -> {
            try {
                synchronized (flag) {
                    flag[1] = 1;
                    throw new IllegalStateException();
                }
            } catch (IllegalStateException expected) {
                return;
            }
        }, () -> until(() -> {
            synchronized (flag) {
                return flag[1] == 1;
            }
        }));
        List<Integer> vector = new Vector<>();
        handOver(() -> vector.add(1), () -> until(() -> vector.size() == 1));
        Map<Integer, Integer> wrapped = Collections.synchronizedMap(new HashMap<>());
        handOver(() -> wrapped.put(1, 1), () -> until(() -> wrapped.containsKey(1)));
    }

    static void memory() throws InterruptedException {
        Order shared = new Order();
        handOver(() -> staticFlag = true, () -> until(() -> staticFlag));
        handOver(() -> shared.wide = 1, () -> until(() -> shared.wide == 1));
        handOver(() -> HANDLE.setRelease(shared, 1), () -> until(() -> shared.number == 1));
        handOver(() -> UPDATER.incrementAndGet(shared), () -> until(() -> (int) HANDLE.getAcquire(shared) == 2));
        AtomicLong atomic = new AtomicLong();
        handOver(atomic::incrementAndGet, () -> until(() -> atomic.get() == 1));
    }

    static void locks() throws InterruptedException {
        Lock lock = new ReentrantLock();
        Condition changed = lock.newCondition();
        int[] flag = new int[3];
        handOver(() -> {
            lock.lock();
            flag[0] = 1;
            changed.signal();
            lock.unlock();
        }, () -> {
            lock.lockInterruptibly();
            while (flag[0] == 0) {
                changed.await();
            }
            lock.unlock();
        });
        ReentrantReadWriteLock pair = new ReentrantReadWriteLock();
        StampedLock stamped = new StampedLock();
        for (Lock[] halves : new Lock[][] {
            {pair.writeLock(), pair.readLock()}, {stamped.asWriteLock(), stamped.asReadLock()}}) {
            flag[1] = 0;
            handOver(() -> {
                halves[0].lock();
                flag[1] = 1;
                halves[0].unlock();
            }, () -> until(() -> {
                halves[1].lock();
                boolean isSet = flag[1] == 1;
                halves[1].unlock();
                return isSet;
            }));
        }
        CountDownLatch latch = new CountDownLatch(1);
        handOver(latch::countDown, latch::await);
        Semaphore semaphore = new Semaphore(0);
        handOver(semaphore::release, semaphore::acquire);
        CyclicBarrier barrier = new CyclicBarrier(2);
        handOver(barrier::await, barrier::await);
        Exchanger<String> exchanger = new Exchanger<>();
        handOver(() -> exchanger.exchange("a"), () -> exchanger.exchange("b"));
    }

    static void collections() throws InterruptedException {
        BlockingQueue<String> queue = new ArrayBlockingQueue<>(1);
        handOver(() -> queue.put("item"), queue::take);
        Map<List<Integer>, String> map = new ConcurrentHashMap<>();
        Map<List<Integer>, String> view = Collections.unmodifiableMap(map);
        handOver(() -> map.put(List.of(1), "a"), () -> until(() -> view.containsKey(List.of(1))));
        Queue<String> linked = new ConcurrentLinkedQueue<>();
        handOver(() -> linked.offer("item"), () -> until(() -> linked.iterator().hasNext()
                && linked.iterator().next() != null));
        CompletableFuture<String> future = new CompletableFuture<>();
        handOver(() -> future.complete("done"), future::join);
        if (Scene.FIXED) {
            Cell cell = new Cell();
            Scene.Step update = () -> map.compute(List.of(2), (key, old) -> {
                Scene.gap();
                cell.write();
                return "b";
            });
            Scene.race(update, update);
        }
    }

    static void tasks() throws Exception {
        submit(task -> new Thread(task).start());
        ExecutorService pool = Executors.newFixedThreadPool(1);
        pool.submit(() -> { }).get();
        submit(pool::execute);
        submit(task -> pool.submit(task));
        submit(task -> CompletableFuture.runAsync(task, pool));
        ForkJoinPool forks = new ForkJoinPool(1);
        forks.submit(() -> { }).get();
        submit(forks::execute);
        submit(task -> ForkJoinTask.adapt(task).fork());
        Timer timer = new Timer(true);
        submit(task -> timer.schedule(new TimerTask() {
            @Override
            public void run() {
                task.run();
            }
        }, 0));
        await(task -> {
            Thread thread = new Thread(task);
            thread.start();
            return thread::join;
        });
        await(task -> {
            Future<?> future = pool.submit(task);
            return () -> future.get();
        });
        await(task -> {
            CompletableFuture<Void> future = CompletableFuture.runAsync(task, forks);
            return () -> future.thenRunAsync(() -> { }, pool).join();
        });
        await(task -> {
            pool.execute(task);
            return () -> {
                pool.shutdown();
                pool.awaitTermination(1, TimeUnit.HOURS);
            };
        });
    }

    /** These have no buggy form. */
    static void alwaysOrdered() throws Exception {
        Scene.race(() -> Holder.CELL.hashCode(), () -> Holder.CELL.write());
        Cell[] cells = new Cell[64];
        for (int index = 0; index < cells.length; index++) {
            cells[index] = new Cell();
            cells[index].write();
        }
        IntStream.range(0, cells.length).parallel().forEach(index -> cells[index].write());
        for (Cell cell : cells) {
            cell.write();
        }
        Runtime.getRuntime().addShutdownHook(new Thread(() -> cells[0].write()));
        cells[0].write();
    }

    public static void main(String[] arguments) throws Exception {
        monitors();
        memory();
        locks();
        collections();
        tasks();
        alwaysOrdered();
        System.out.println("scenes: " + scenes);
    }
}
