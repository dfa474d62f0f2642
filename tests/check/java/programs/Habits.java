package habits;

import java.util.HashMap;
import java.util.Map;

/** A program that mostly keeps its dependent calls under a lock, for infer to learn from. */
final class Habits {
    static final class Stock {
        private int count;

        int count() { return count; }

        void setCount(int value) { count = value; }

        String label() { return "stock"; }
    }

    private final Stock stock = new Stock();
    private final Map<String, Integer> prices = new HashMap<>();

    synchronized void add(int amount) {
        stock.setCount(stock.count() + amount);
    }

    synchronized void take(int amount) {
        if (stock.count() >= amount) {
            stock.setCount(0);
        }
        System.out.println(stock.label());
    }

    void forgetful() {
        stock.setCount(stock.count() - 1);
    }

    synchronized void price(String item) {
        if (!prices.containsKey(item)) {
            prices.put(item, 1);
        }
    }

    public static void main(String[] arguments) {
        Habits shop = new Habits();
        new Thread(() -> shop.add(2)).start();
        new Thread(() -> shop.take(1)).start();
        new Thread(shop::forgetful).start();
        shop.price("tea");
    }
}
