package contractmon.agent;

import contractmon.runtime.Name;
import java.util.BitSet;
import java.util.List;

/** What the hooks in one method would record. */
final class Hooked {
    /** The numbers of the names whose calls it may make. */
    final BitSet names = new BitSet();
    boolean orders;
    int count;

    void addCall(List<Name> candidates) {
        for (Name name : candidates) {
            names.set(name.number);
        }
        count++;
    }

    void addOrder() {
        orders = true;
        count++;
    }

    Hooked with(Hooked other) {
        Hooked both = new Hooked();
        both.names.or(names);
        both.names.or(other.names);
        both.count = count + other.count;
        both.orders = orders || other.orders;
        return both;
    }
}
