package contractmon.runtime;

import java.util.Arrays;
import java.util.BitSet;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/**
 * A place in rewritten code. Code that is still running keeps its sites after a session has ended, so a number is never
 * given to another site, and the same place gets the same number in each session.
 */
public final class Site {
    private static final int MAX_SITES = 1 << 20;
    private static final int BUSY_SECONDS_PER_STACK = 16;
    private static final Map<String, Site> BY_KEY = new HashMap<>();
    private static volatile Site[] all = new Site[1024];

    /** The frame: class, method, file, line and module, with tabs between them. */
    final String place;
    final Method method;
    /** The arguments that it passes on, with one bit for each. */
    final int arguments;
    int number;
    /** The groups that it was rewritten for. */
    int groups;
    /** The plan whose monitor has been told of it. */
    Plan declaredTo;
    /** Threads race for these two, which only costs a stack more or less. */
    int stacksLeft;
    int callsThisSecond;
    private Match first;
    private Match second;

    /** The method that a site calls. */
    public static final class Method {
        final String name;
        final String descriptor;
        final String[] parameters;
        /** For a static method, its class and that one's supertypes. Otherwise null. */
        final List<String> owners;
        /** The letter that a Name needs if the JDK's own code makes the call. Otherwise 0. */
        final char jdkFlag;
        final boolean isSuper;
        /** The numbers of the names that the site was rewritten for. */
        final BitSet names;
        final String key;

        public Method(String name, String descriptor, String[] parameters, List<String> owners, char jdkFlag,
                boolean isSuper, BitSet names) {
            this.name = name;
            this.descriptor = descriptor;
            this.parameters = parameters;
            this.owners = owners;
            this.jdkFlag = jdkFlag;
            this.isSuper = isSuper;
            this.names = names;
            key = name + descriptor + owners + (int) jdkFlag + isSuper + names;
        }
    }

    private static final class Match {
        private final Class<?> type;
        private final Plan plan;
        private final Callee callee;

        Match(Class<?> type, Plan plan, Callee callee) {
            this.type = type;
            this.plan = plan;
            this.callee = callee;
        }
    }

    private Site(String place, Method method, int arguments) {
        this.place = place;
        this.method = method;
        this.arguments = arguments;
    }

    /** The method is null where a monitor is entered or left. */
    public static synchronized int register(String place, Method method, int arguments, int groups, Plan plan) {
        String key = place + arguments + (method == null ? "" : method.key);
        Site site = BY_KEY.get(key);
        if (site == null) {
            if (BY_KEY.size() == MAX_SITES) {
                throw new IllegalStateException("there are too many call sites");
            }
            site = new Site(place, method, arguments);
            site.number = BY_KEY.size();
            Site[] sites = site.number == all.length ? Arrays.copyOf(all, 2 * all.length) : all;
            sites[site.number] = site;
            all = sites;
            BY_KEY.put(key, site);
        }
        site.groups = groups;
        site.stacksLeft = plan.hasBudget ? 2 : plan.stacksPerSecond;
        return site.number;
    }

    static Site numbered(int number) {
        return all[number];
    }

    /**
     * A stack costs as much as several hundred calls, so a busy site gets one only now and then. Its calls are counted
     * only while it is on, which was throughout the last second for these groups. It also lets go of classes.
     */
    static void renewAll(int stacksPerSecond, int steadyGroups, int second) {
        for (Site site : all) {
            if (site != null) {
                boolean isSteady = (site.groups & ~steadyGroups) == 0;
                if (site.callsThisSecond > (isSteady ? stacksPerSecond : 1)) {
                    site.stacksLeft = (second + site.number) % BUSY_SECONDS_PER_STACK == 0 ? 1 : 0;
                } else {
                    site.stacksLeft = isSteady ? stacksPerSecond : Math.max(site.stacksLeft, site.callsThisSecond);
                }
                site.callsThisSecond = 0;
                site.first = null;
                site.second = null;
            }
        }
    }

    /** What a call from here is, on a receiver of this class, or on none. */
    Callee calleeOn(Class<?> type, Plan plan) {
        Match match = first;
        if (match != null && match.type == type && match.plan == plan) {
            return match.callee;
        }
        match = second;
        return match != null && match.type == type && match.plan == plan ? match.callee : null;
    }

    Callee resolve(Class<?> type, Plan plan) {
        Callee callee = TypeFacts.of(type == null ? Void.class : type).callee(method, plan);
        if (first == null) {
            first = new Match(type, plan, callee);
        } else if (second == null) {
            second = new Match(type, plan, callee);
        }
        return callee;
    }

    void declare(Window window, ThreadState thread) {
        if (declaredTo != window.plan && window.add(thread.record.begin(Record.SITE, 0, 0, number).text(place))) {
            declaredTo = window.plan;
        }
    }
}
