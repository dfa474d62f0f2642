package account;

import common.Contract;

/** Deposits and withdrawals read the balance and then write it. */
final class Account {
    @Contract(clauses = "getBalance setBalance;")
    static final class Balance {
        private int cents;

        synchronized int getBalance() { return cents; }

        synchronized void setBalance(int value) { cents = value; }
    }

    private final Balance balance = new Balance();

    /*fix synchronized */ void deposit(int amount) {
        balance.setBalance(balance.getBalance() + amount); // bug: Balance_1
    }

    /*fix synchronized */ void withdraw(int amount) {
        int before = balance.getBalance();
        balance.setBalance(before - amount); // bug: Balance_1
    }

    public static void main(String[] arguments) {
        Account account = new Account();
        new Thread(() -> account.deposit(10)).start();
        new Thread(() -> account.withdraw(5)).start();
    }
}
