package contractmon.runtime;

/** Puts an argument or a result in a record. */
final class Values {
    /** As for native code. */
    private static final int MAX_TEXT = 256;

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
            if (((String) value).length() > MAX_TEXT) {
                record.value(Record.UNREADABLE, position, 0);
            } else {
                record.text(position, (String) value);
            }
            return true;
        }
        if (isBoxed(value)) {
            record.number(Record.BOXED, position, unbox(value));
            return true;
        }
        return false;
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
