// Two threads sell from one stock, and audit it. With -DFIXED they hold the books meanwhile.
#include <pthread.h>

#define API __attribute__((noipa))

static pthread_mutex_t books __attribute__((used)) = PTHREAD_MUTEX_INITIALIZER;
static _Atomic int pears = 2;

API int stock_get(_Atomic int *stock) { return *stock; }
API void stock_set(_Atomic int *stock, int count) { *stock = count; }
API void stock_audit(_Atomic int *stock) { (void)*stock; }

static void *sell(void *stock) {
#ifdef FIXED
    pthread_mutex_lock(&books);
#endif
    stock_set(stock, stock_get(stock) - 1);
    stock_audit(stock);
#ifdef FIXED
    pthread_mutex_unlock(&books);
#endif
    return NULL;
}

int main(void) {
    pthread_t first, second;
    pthread_create(&first, NULL, sell, &pears);
    pthread_create(&second, NULL, sell, &pears);
    pthread_join(first, NULL);
    pthread_join(second, NULL);
}
