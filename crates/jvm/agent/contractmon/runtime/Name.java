package contractmon.runtime;

import java.util.ArrayList;
import java.util.List;

/** One name that the contracts use, and what is wanted of its calls. */
public final class Name {
    /** How much of a value is wanted. The greater says more. */
    static final int NOTHING = 0;
    static final int PRESENCE = 1;
    static final int VALUE = 2;
    static final int IDENTITY = 3;
    /** Added to one of those. */
    static final int MUTABILITY = 4;

    /** Letters of flags. */
    public static final char ONLY_ORDERS = 'o';
    static final char ONLY_INHERITED = 'i';
    static final char TAKES_NOISE = 'n';
    static final char RELEASES = 'r';
    private static final char BARE = 'b';

    public final int number;
    /** Globs, with dots throughout. */
    public final String type;
    public final String method;
    public final int groups;
    final int[] modes = new int[Plan.RESULT + 1];
    final List<Fields.Watch> guards = new ArrayList<>();
    final List<Fields.Watch> invariants = new ArrayList<>();
    private final String[] parameters;
    private final int leastArguments;
    private final String flags;

    Name(String[] fields) {
        number = Integer.parseInt(fields[1]);
        type = fields[2];
        method = fields[3];
        parameters = fields[4].equals("*") ? null : fields[4].isEmpty() ? new String[0] : fields[4].split(",");
        leastArguments = Integer.parseInt(fields[5]);
        groups = Integer.parseInt(fields[6]);
        flags = fields[7];
        for (int position = 0; position < modes.length; position++) {
            modes[position] = fields[8].charAt(position) - '0';
        }
    }

    public static boolean isGlob(String pattern) {
        return pattern.indexOf('*') >= 0 || pattern.indexOf('?') >= 0;
    }

    /** From either of the JVM's spellings of a class. */
    public static String dotted(String name) {
        return name.replace('/', '.').replace('$', '.');
    }

    public static boolean fits(String glob, String text) {
        int star = -1;
        int resume = 0;
        int at = 0;
        for (int index = 0; index < text.length();) {
            if (at < glob.length() && glob.charAt(at) == '*') {
                star = at++;
                resume = index;
            } else if (at < glob.length() && (glob.charAt(at) == '?' || glob.charAt(at) == text.charAt(index))) {
                at++;
                index++;
            } else if (star >= 0) {
                at = star + 1;
                index = ++resume;
            } else {
                return false;
            }
        }
        while (at < glob.length() && glob.charAt(at) == '*') {
            at++;
        }
        return at == glob.length();
    }

    public boolean has(char flag) {
        return flags.indexOf(flag) >= 0;
    }

    /** Whether a call of this method, with parameters of these types, fits all but the type. */
    public boolean fitsMethod(String name, String[] types, boolean isStatic) {
        if (!fits(method, name) || types.length + (isStatic ? 0 : 1) < leastArguments || isStatic && has(BARE)) {
            return false;
        }
        if (parameters == null) {
            return true;
        }
        boolean fits = parameters.length == types.length;
        for (int index = 0; fits && index < types.length; index++) {
            String wanted = parameters[index];
            fits = wanted.equals("_") || wanted.equals("mutable") || types[index].equals(wanted)
                    || types[index].endsWith("." + wanted);
        }
        return fits;
    }

    /** One bit for each argument that a call site has to pass on. */
    public int wantedArguments(boolean isStatic) {
        int wanted = 0;
        for (int position = 0; position < Plan.RESULT; position++) {
            wanted |= modeAt(position, isStatic) == NOTHING ? 0 : 1 << position;
        }
        return wanted;
    }

    int modeAt(int position, boolean isStatic) {
        int index = isStatic ? position : position - 1;
        boolean asks = parameters != null && index >= 0 && index < parameters.length
                && parameters[index].equals("mutable");
        return asks ? Math.max(modes[position], PRESENCE) | MUTABILITY : modes[position];
    }

    /** The first of these dotted names that fits, or null. */
    public String typeAmong(Iterable<String> types) {
        for (String candidate : types) {
            if (fits(type, candidate)) {
                return candidate;
            }
        }
        return null;
    }
}
