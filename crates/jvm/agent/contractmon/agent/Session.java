package contractmon.agent;

import contractmon.runtime.Hooks;
import contractmon.runtime.Plan;
import contractmon.runtime.Ring;
import contractmon.runtime.Window;
import java.io.File;
import java.io.IOException;
import java.io.RandomAccessFile;
import java.lang.instrument.Instrumentation;
import java.nio.channels.FileChannel;

/** One monitor's stay. Its thread opens the windows that are asked for, and undoes all once the monitor is gone. */
final class Session implements Runnable {
    /** Values of Ring.STATE. */
    private static final long RUNNING = 1;
    private static final long ENDED = 2;
    /** The monitor's last beat. */
    private static final long GOODBYE = -1;
    private static final long TICK_MILLIS = 10;
    private static final int TICKS_PER_SECOND = 100;
    /** Counting ticks, and not time, lets a long pause of the whole machine pass. */
    private static final int MAX_SILENT_TICKS = 100;
    private static final long MAX_HANDOVER_MILLIS = 30_000;
    private static Session last;

    private final Ring ring;
    private final Plan plan;
    private final Transformer transformer;
    private final Thread thread;
    private Window window;
    private long request;
    private volatile boolean isEnding;

    private Session(Instrumentation instrumentation, Plan plan, Ring ring, ThreadGroup group) {
        this.plan = plan;
        this.ring = ring;
        transformer = new Transformer(instrumentation, plan, new Notes(ring));
        thread = new Thread(group, this, "contractmon", 0, false);
        thread.setDaemon(true);
    }

    static void start(Instrumentation instrumentation, String text, ThreadGroup group, boolean isAtStart)
            throws IOException, InterruptedException {
        boolean wasMuted = Hooks.mute(true);
        try {
            awaitEndOfLast();
            Plan plan = new Plan(text);
            Session session = new Session(instrumentation, plan, map(plan.ringPath), group);
            plan.warmUp();
            if (isAtStart) {
                session.transformer.install();
                session.follow(true);
            }
            session.ring.set(Ring.STATE, RUNNING);
            last = session;
            session.thread.start();
        } finally {
            Hooks.mute(wasMuted);
        }
    }

    /** The last monitor may only just have gone. */
    private static void awaitEndOfLast() throws InterruptedException {
        Session earlier = last;
        if (earlier != null) {
            long beat = earlier.ring.get(Ring.BEAT);
            for (long waited = 0; earlier.thread.isAlive(); waited += TICK_MILLIS) {
                long now = earlier.ring.get(Ring.BEAT);
                if (now != beat && now != GOODBYE && !earlier.isEnding || waited > MAX_HANDOVER_MILLIS) {
                    throw new IllegalStateException("another contractmon is watching it");
                }
                earlier.thread.join(TICK_MILLIS);
            }
        }
    }

    private static Ring map(String path) throws IOException {
        if (!new File(path).canWrite()) {
            throw new IllegalStateException("it cannot open the ring");
        }
        try (RandomAccessFile file = new RandomAccessFile(path, "rw")) {
            return new Ring(file.getChannel().map(FileChannel.MapMode.READ_WRITE, 0, file.length()));
        }
    }

    @Override
    public void run() {
        Hooks.mute(true);
        try {
            if (window == null) {
                transformer.install();
            }
            long beat = 0;
            int steadyGroups = -1;
            for (int tick = 0, silent = 0; beat != GOODBYE && silent < MAX_SILENT_TICKS; tick++) {
                follow(false);
                steadyGroups &= (int) request;
                if (tick % TICKS_PER_SECOND == TICKS_PER_SECOND - 1) {
                    plan.renewAllowances(steadyGroups, tick / TICKS_PER_SECOND);
                    steadyGroups = -1;
                    transformer.review();
                }
                pause(TICK_MILLIS);
                silent = ring.get(Ring.BEAT) == beat ? silent + 1 : 0;
                beat = ring.get(Ring.BEAT);
            }
        } catch (RuntimeException | Error failure) {
            new Notes(ring).unwatched("the JVM", "the agent failed: " + failure, null, true);
        } finally {
            end();
        }
    }

    static void pause(long millis) {
        try {
            Thread.sleep(millis);
        } catch (InterruptedException notForUs) {
            return;
        }
    }

    /** A request has its serial number in the upper half, and the groups in the lower. */
    private void follow(boolean isFromStart) {
        long wanted = ring.get(Ring.REQUEST);
        if (window != null) {
            window.closeIfFailed();
        }
        if (wanted >>> 32 != request >>> 32) {
            request = wanted;
            if (window != null) {
                window.close(Window.ASKED);
            }
            window = Window.open(ring, plan, (int) wanted, isFromStart);
        }
    }

    private void end() {
        isEnding = true;
        try {
            if (window != null) {
                window.close(Window.ASKED);
            }
            transformer.uninstall();
        } catch (RuntimeException | Error failure) {
            // The hooks that stay are switched off. An uncaught exception would be printed.
            return;
        } finally {
            plan.retire();
            ring.set(Ring.STATE, ENDED);
            last = null;
        }
    }
}
