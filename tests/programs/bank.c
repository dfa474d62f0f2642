// The native half of Bank.java. JNI passes an environment and a class first.
#include "harness.h"

static int cell;
API int get_value(int *cell) { return current(cell); }
API void set_value(int *cell, int value) { __atomic_store_n(cell, value, __ATOMIC_SEQ_CST); }

#define JNI_ARGUMENTS __attribute__((unused)) void *environment, __attribute__((unused)) void *class

int Java_Bank_balance(JNI_ARGUMENTS) { return get_value(&cell); }
void Java_Bank_store(JNI_ARGUMENTS, int balance) { set_value(&cell, balance); }
