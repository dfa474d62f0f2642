package contractmon.runtime;

import jdk.internal.vm.annotation.DontInline;

/** Records monitors, volatile fields, threads and the initialisation of classes. It fails as Calls does. */
final class Ordering {
    private Ordering() { }

    /** For a monitor the detail is a site. For a static field it tells the field, and 0 stands for any. */
    @DontInline
    static void record(Object object, int kind, int detail) {
        Window window = Hooks.window;
        if (window == null || !window.plan.predicts) {
            return;
        }
        try {
            ThreadState thread = ThreadState.current();
            if (!thread.isMuted) {
                thread.isMuted = true;
                try {
                    thread.introduce(window);
                    record(thread, window, object, kind, detail);
                } finally {
                    thread.isMuted = false;
                }
            }
        } catch (VirtualMachineError | LinkageError | RuntimeException trouble) {
            window.hasFailed = true;
            Hooks.enabled = 0;
            try {
                window.closeIfFailed();
            } catch (VirtualMachineError again) {
                // The session's thread closes it.
            }
        }
    }

    private static void record(ThreadState thread, Window window, Object object, int kind, int detail) {
        long subject = 0;
        switch (kind) {
            case Record.FORK:
            case Record.JOIN:
                if (kind == Record.JOIN && ((Thread) object).isAlive()) {
                    return;
                }
                subject = ThreadState.idOf((Thread) object);
                break;
            case Record.READ:
            case Record.WRITE:
                // Unsafe reaches a static field through its class.
                subject = object == null || object instanceof Class ? 0 : window.ids.of(object).id;
                break;
            case Record.INITIALISING:
            case Record.INITIALISED:
                break;
            default:
                if (object == null) {
                    return;
                }
                Ids.Entry monitor = window.ids.of(object);
                Site site = Site.numbered(detail);
                site.declare(window, thread);
                if (kind == Record.RELEASE || kind == Record.WAIT_BEGIN) {
                    Fields.snapshot(monitor, site, thread, window);
                }
                subject = monitor.id;
        }
        window.add(thread.record.begin(kind, thread.id, 0, detail).number(subject));
    }
}
