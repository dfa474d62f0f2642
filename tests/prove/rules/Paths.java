import java.util.List;

//@ invariant count >= 0;
//= refuted invariant
class Overflows {
    private int count;

    synchronized void add() {
        count++;
    }
}

//@ invariant count >= 0;
//= proved
class Saturates {
    private int count;

    synchronized void add(int amount) {
        count = (int) Math.min((long) count + (amount & 0xff), Integer.MAX_VALUE);
    }

    synchronized void halve() {
        count = count % 7 + (count >>> 2) / 2;
    }
}

//@ invariant level >= 0;
//= refuted invariant
class Narrows {
    private byte level;

    synchronized void raise() {
        if (level < 200) {
            level++;
        }
    }
}

//@ invariant slot >= 0;
//= refuted invariant
class NegativeRemainder {
    private int slot;

    synchronized void choose(int hash) {
        slot = hash % 8;
    }
}

//@ invariant left + right == 100;
//= proved
class WrapsAlike {
    private int left = 100;
    private int right;

    synchronized void move(int amount) {
        left -= amount;
        right += amount;
    }
}

//@ invariant left == right;
//= refuted invariant
class DividesBetween {
    private int left;
    private int right;

    synchronized int add(int divisor) {
        left++;
        int share = left / divisor;
        right++;
        return share;
    }
}

//@ invariant left == right;
//= refuted invariant
class LibraryThrowsBetween {
    private int left;
    private int right;

    synchronized void add(List<String> log) {
        if (log != null) {
            left++;
            log.add("added");
            right++;
        }
    }
}

//@ invariant left == right;
//= proved
class Repairs {
    private int left;
    private int right;

    synchronized void add(int[] values) {
        left++;
        try {
            values[0] = left;
        } catch (NullPointerException | IndexOutOfBoundsException e) {
            left--;
            return;
        }
        right++;
    }
}

//@ invariant left == right;
//= refuted invariant
class CatchesTooLittle {
    private int left;
    private int right;

    synchronized void add(int[] values) {
        left++;
        try {
            values[0] = left;
        } catch (NullPointerException e) {
            left--;
            return;
        }
        right++;
    }
}

//@ invariant !isIdle;
//= refuted invariant
class Interrupted {
    private boolean isIdle;

    synchronized void pause() throws InterruptedException {
        isIdle = true;
        Thread.sleep(1);
        isIdle = false;
    }
}

//@ invariant 0 <= best && best <= values.length;
//= proved
class Searches {
    private final int[] values = new int[8];
    private int best;

    synchronized void find(int wanted) {
        int index = 0;
        while (index < values.length && values[index] != wanted) {
            index++;
        }
        best = index;
    }
}

//@ invariant total >= 0;
//= not_proved invariant: the invariant `total >= 0` may not hold when `this` is released; the loop
class NeedsInvariant {
    private int total;

    synchronized void sum() {
        int odd = 1;
        int down = 19;
        for (int index = 0; index < 10; index++) {
            odd += 2;
            down -= 2;
        }
        total = odd + down;
    }
}

//@ invariant total >= 0;
//@ method sum { loop { invariant odd + down == 20; } }
//= proved
class HasInvariant {
    private int total;

    synchronized void sum() {
        int odd = 1;
        int down = 19;
        for (int index = 0; index < 10; index++) {
            odd += 2;
            down -= 2;
        }
        total = odd + down;
    }
}

//@ method sum { loop 2 { invariant inner < 3; } }
//= refuted loop_invariant: the loop invariant `inner < 3` may not hold after a turn
class WrongInvariant {
    int sum() {
        int total = 0;
        for (int outer = 0; outer < 3; outer++) {
            for (int inner = 0; inner < 3; inner++) {
                total++;
            }
        }
        return total;
    }
}

//@ invariant count <= 50;
//= invariant: the invariant `count <= 50`
class BreaksLate {
    private int count;

    synchronized void fill() {
        int late = 0;
        int later = 0;
        for (int index = 0; index < 100; index++) {
            count = later;
            later = late;
            late = index;
        }
    }
}

//@ invariant count >= 0;
//= floating point is not modelled
class Floats {
    private int count;

    synchronized void scale() {
        count = (int) (count * 0.5);
    }
}

//@ invariant 0 <= state && state <= 2;
//= refuted invariant
class Switches {
    private int state;

    synchronized void advance() {
        switch (state) {
            case 0 -> state = 1;
            case 1 -> state = 2;
            default -> state++;
        }
    }
}
