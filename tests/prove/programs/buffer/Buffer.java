package demo;

/** A bounded buffer on one monitor. */
public class Buffer<T> {
    private final Object[] items;
    private final int capacity;
    private int head;
    private int tail;
    private int count;

    public Buffer(int capacity) {
        this.capacity = capacity;
        items = new Object[capacity];
    }

    public synchronized void put(T item) throws InterruptedException {
        while (count == capacity) {
            wait();
        }
        items[tail] = item;
        tail = (tail + 1) % capacity;
        count++;
        notifyAll();
    }

    @SuppressWarnings("unchecked")
    public T take() throws InterruptedException {
        synchronized (this) {
            while (count == 0) {
                wait();
            }
            Object item = items[head];
            items[head] = null;
            head = (head + 1) % capacity;
            count--;
            notifyAll();
            return (T) item;
        }
    }

    public boolean offer(T item) {
        synchronized (this) {
            if (isFull()) {
                return false;
            }
            items[tail] = item;
            tail = (tail + 1) % items.length;
            count += 1;
            notifyAll();
            return true;
        }
    }

    public synchronized void clear() {
        while (count > 0) {
            items[head] = null;
            head = (head + 1) % capacity;
            count = count - 1;
        }
        notifyAll();
    }

    public synchronized int size() {
        return count;
    }

    public int capacity() {
        return capacity;
    }

    private boolean isFull() {
        return count >= items.length;
    }
}
