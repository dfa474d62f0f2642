package contractmon.runtime;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;

/** A method of one kind of receiver, with all the names that fit it. */
final class Callee {
    static final Callee UNWATCHED = new Callee("");
    private static final int MAX_NUMBER = 0xffff;

    final int[] modes = new int[Plan.RESULT + 1];
    final List<Fields.Watch> guards = new ArrayList<>();
    final List<Fields.Watch> invariants = new ArrayList<>();
    int number;
    int groups;
    boolean takesNoise;
    boolean releases;
    /** It is more than its values that has to be recorded. */
    boolean isSpecial;
    boolean onlyOrders = true;
    boolean isDeclared;
    /** Threads race for it, which only changes which calls are delayed. */
    long noisyCalls;

    /** As the monitor is told: the method, three flags, and each name's number and type. */
    private final StringBuilder description;

    private Callee(String description) {
        this.description = new StringBuilder(description);
    }

    static Callee of(Site.Method method, TypeFacts receiver, Plan plan) {
        boolean isStatic = method.owners != null;
        Callee callee = new Callee(method.name + "\t" + isStatic + "\t" + (method.jdkFlag != 0));
        for (Name name : plan.names) {
            boolean fits = method.names.get(name.number) && name.fitsMethod(method.name, method.parameters, isStatic)
                    && (method.jdkFlag == 0 || name.has(method.jdkFlag));
            String type = fits ? name.typeAmong(isStatic ? method.owners : receiver.supertypes) : null;
            // An override may well take a lock. If it does not, its call of the inherited method is seen.
            if (type != null && (!name.has(Name.ONLY_INHERITED) || method.isSuper
                    || receiver.inherits(method.name, method.descriptor))) {
                callee.add(name, type, isStatic);
            }
        }
        return callee.groups == 0 ? UNWATCHED : callee.numberIn(plan);
    }

    private void add(Name name, String type, boolean isStatic) {
        description.append('\t').append(name.number).append(' ').append(type);
        groups |= name.groups;
        takesNoise |= name.has(Name.TAKES_NOISE);
        releases |= name.has(Name.RELEASES);
        onlyOrders &= name.has(Name.ONLY_ORDERS);
        guards.addAll(name.guards);
        invariants.addAll(name.invariants);
        isSpecial = takesNoise || releases || !guards.isEmpty() || !invariants.isEmpty();
        for (int position = 0; position < modes.length; position++) {
            int mode = name.modeAt(position, isStatic);
            int mutability = (modes[position] | mode) & Name.MUTABILITY;
            modes[position] = Math.max(modes[position] & ~Name.MUTABILITY, mode & ~Name.MUTABILITY) | mutability;
        }
    }

    /** Many classes have a method that fits the same names, and those share a number. */
    private Callee numberIn(Plan plan) {
        synchronized (plan) {
            for (int index = 1; index <= plan.calleeCount; index++) {
                if (plan.callees[index].description.compareTo(description) == 0) {
                    return plan.callees[index];
                }
            }
            if (plan.calleeCount == MAX_NUMBER) {
                throw new IllegalStateException("there are too many watched methods");
            }
            number = ++plan.calleeCount;
            Callee[] callees = number == plan.callees.length ? Arrays.copyOf(plan.callees, 2 * number) : plan.callees;
            callees[number] = this;
            plan.callees = callees;
            return this;
        }
    }

    void declare(Window window, ThreadState thread) {
        if (!isDeclared && window.add(thread.record.begin(Record.CALLEE, 0, number, 0).text(description.toString()))) {
            isDeclared = true;
        }
    }
}
