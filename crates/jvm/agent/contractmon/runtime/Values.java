package contractmon.runtime;

/** Puts an argument or a result in a record. */
final class Values {
    /** A longer string is recorded by its start and a hash of it all, up to a length that is too dear to hash. */
    private static final int MAX_TEXT = 256;
    private static final int MAX_HASHED = 1 << 16;

    private Values() { }

    static void add(Record record, int position, int mode, Object value, Plan plan, Ids ids) {
        int wanted = mode & ~Name.MUTABILITY;
        if (value == null) {
            record.value(Record.NULL, position, 0);
        } else if (wanted != Name.VALUE || !addByValue(record, position, value)) {
            boolean isMutable = mode != wanted && TypeFacts.of(value.getClass()).isMutable(plan);
            long payload = isMutable ? Record.IS_MUTABLE : 0;
            if (wanted != Name.PRESENCE) {
                Ids.Entry entry = ids.of(value);
                if (wanted == Name.VALUE && entry.text != null) {
                    record.text(position, entry.text);
                    return;
                }
                payload |= entry.id << 2 | (wanted == Name.VALUE && entry.hasOwnEquals ? Record.HAS_OWN_EQUALS : 0);
            }
            record.value(Record.OBJECT, position, payload);
        }
    }

    private static boolean addByValue(Record record, int position, Object value) {
        if (value instanceof String) {
            String text = (String) value;
            if (text.length() > MAX_HASHED) {
                record.value(Record.UNREADABLE, position, 0);
            } else {
                record.text(position, text.length() > MAX_TEXT ? abridge(text) : text);
            }
            return true;
        }
        if (isBoxed(value)) {
            record.number(Record.BOXED, position, unbox(value));
            return true;
        }
        return false;
    }

    /** The hash has 64 bits, since String's own collides too easily. */
    private static String abridge(String text) {
        long hash = 0;
        for (int index = 0; index < text.length(); index++) {
            hash = Long.rotateLeft((hash ^ text.charAt(index)) * 0x9e3779b97f4a7c15L, 29) + 1;
        }
        return text.substring(0, MAX_TEXT) + "...#" + Long.toHexString(hash);
    }

    static boolean isBoxed(Object value) {
        return value instanceof Integer || value instanceof Long || value instanceof Boolean
                || value instanceof Character || value instanceof Short || value instanceof Byte
                || value instanceof Double || value instanceof Float;
    }

    /** Floating-point numbers give their bits. */
    static long unbox(Object value) {
        if (value instanceof Boolean) {
            return (Boolean) value ? 1 : 0;
        }
        if (value instanceof Character) {
            return (Character) value;
        }
        boolean isFloating = value instanceof Double || value instanceof Float;
        return isFloating ? Double.doubleToLongBits(((Number) value).doubleValue()) : ((Number) value).longValue();
    }
}
