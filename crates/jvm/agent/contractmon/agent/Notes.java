package contractmon.agent;

import contractmon.runtime.Name;
import contractmon.runtime.Record;
import contractmon.runtime.Ring;
import java.util.BitSet;

/** Tells the monitor what has been rewritten, and what could not be. */
final class Notes {
    private final Ring ring;

    Notes(Ring ring) {
        this.ring = ring;
    }

    void rewritten(int hooks) {
        ring.addNote(new Record().begin(Record.REWRITTEN, 0, 0, 0).number(hooks));
    }

    /** The class that a name is about is there. */
    void loaded(Name name, boolean hasMethod) {
        ring.addNote(new Record().begin(Record.LOADED, 0, hasMethod ? 1 : 0, name.number));
    }

    /** Calls of these names, or of any if that is null, are missed at a place. So may synchronisation be. */
    void unwatched(String place, String reason, BitSet names, boolean orders) {
        add(new Record().begin(Record.UNWATCHED, 0, orders ? 1 : 0, names == null ? 1 : 0), place, reason, names);
    }

    /** The thread is still running a method as it was before it got these hooks. */
    void stale(long thread, String place, Hooked missed) {
        add(new Record().begin(Record.STALE, thread, missed.orders ? 1 : 0, 0), place, "", missed.names);
    }

    void fresh(long thread) {
        ring.addNote(new Record().begin(Record.FRESH, thread, 0, 0));
    }

    private void add(Record record, String place, String reason, BitSet names) {
        record.text(place).text(reason);
        for (int name = names == null ? -1 : names.nextSetBit(0); name >= 0; name = names.nextSetBit(name + 1)) {
            record.number(name);
        }
        ring.addNote(record);
    }
}
