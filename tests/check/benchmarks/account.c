/* Deposits and withdrawals read a balance and write it back. The lock is in the account. */
#include "bench.h"

struct account { pthread_mutex_t field, transaction; long balance; };

API long account_balance(struct account *account) { long balance; LOCKED(&account->field, balance = account->balance); return balance; }
API void account_set_balance(struct account *account, long balance) { LOCKED(&account->field, account->balance = balance); }

static struct account *account_new(void) {
    struct account *account = calloc(1, sizeof *account);
    if (!account)
        return NULL;
    pthread_mutex_init(&account->field, NULL);
    pthread_mutex_init(&account->transaction, NULL);
    return account;
}

static void *deposit(void *argument) {
    struct account *account = argument;
    FIX(LOCK(&account->transaction));
    long balance = account_balance(account);
    account_set_balance(account, balance + 10); /* bug: update */
    FIX(UNLOCK(&account->transaction));
    return NULL;
}

static void *withdraw(void *argument) {
    struct account *account = argument;
    FIX(LOCK(&account->transaction));
    long balance = account_balance(account);
    if (balance >= 5)
        account_set_balance(account, balance - 5); /* bug: update */
    FIX(UNLOCK(&account->transaction));
    return NULL;
}

int main(void) {
    struct account *account = account_new();
    RUN_BOTH(deposit, withdraw, account);
}
