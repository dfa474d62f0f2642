package contractmon.runtime;

import java.util.ArrayList;
import java.util.List;
import java.util.function.Predicate;

/** What the monitor wants recorded. plan.rs writes it, as lines of fields with tabs between them. */
public final class Plan {
    /** The position of a call's result, after those of its arguments. */
    public static final int RESULT = 16;

    public final List<Name> names = new ArrayList<>();
    /** The JDK's classes that are rewritten, by the start of their names, each with a letter of Name.flags. */
    public final List<String[]> jdkClasses = new ArrayList<>();
    public String ringPath;
    public boolean predicts;
    public boolean hasBudget;
    /** Whether objects of a class of the program hold state that changes. */
    public volatile Predicate<Class<?>> inspector;

    boolean waitsForRoom;
    long noiseSeed;
    int stacksPerSecond;
    /** By number. Threads read it with no lock, so it is replaced as it grows. */
    volatile Callee[] callees = new Callee[64];
    int calleeCount;

    public Plan(String text) {
        for (String line : text.split("\n")) {
            String[] fields = line.split("\t", -1);
            switch (fields[0]) {
                case "settings":
                    ringPath = fields[1];
                    predicts = Boolean.parseBoolean(fields[2]);
                    waitsForRoom = Boolean.parseBoolean(fields[3]);
                    noiseSeed = Long.parseLong(fields[4]);
                    stacksPerSecond = Integer.parseInt(fields[5]);
                    hasBudget = Boolean.parseBoolean(fields[6]);
                    break;
                case "name":
                    names.add(new Name(fields));
                    break;
                case "guard":
                    names.get(names.size() - 1).guards.add(new Fields.Watch(fields));
                    break;
                case "invariant":
                    names.get(names.size() - 1).invariants.add(new Fields.Watch(fields));
                    break;
                case "jdk":
                    jdkClasses.add(new String[] {fields[1], fields[2]});
                    break;
                default:
                    throw new IllegalArgumentException("the plan has an unknown line: " + fields[0]);
            }
        }
    }

    /** Makes the JVM load and link all that hooks use, which it may not manage later on a full stack. */
    public void warmUp() {
        Stacks.describe(new Record().begin(Record.STACK, 0, 0, 0));
        Stacks.enclosing(new Record().begin(Record.ENCLOSED, 0, 0, 0), this);
        Values.add(new Record().begin(Record.ENTER, 0, 0, 0), 0, Name.VALUE | Name.MUTABILITY, names, this, new Ids());
        TypeFacts.of(Name.class).inherits("hashCode", "()I");
    }

    /** Call it once a second, with the groups that were on throughout it. */
    public void renewAllowances(int steadyGroups, int second) {
        Site.renewAll(stacksPerSecond, hasBudget ? steadyGroups : -1, second);
    }

    /** Lets go of all that was kept for this plan. */
    public void retire() {
        Site.renewAll(0, -1, 0);
        ThreadState.forgetAll();
        inspector = null;
    }
}
