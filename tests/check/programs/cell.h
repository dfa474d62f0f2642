/* A small module, and threads that run the functions of a test side by side. */
#pragma once
#include "../benchmarks/bench.h"

struct cell { volatile long value; };

API long cell_get(struct cell *cell) { return cell->value; }
API void cell_set(struct cell *cell, long value) { cell->value = value; }

/* Compilers cannot tell what it holds. */
volatile int choice;

/* A main whose two threads both run `work`. */
#define TWO_THREADS(work) \
    static void *worker(void *unused) { work(); return unused; } \
    int main(void) { RUN_BOTH(worker, worker, NULL); }
