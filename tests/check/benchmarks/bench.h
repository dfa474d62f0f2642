/* Each benchmark has a module whose functions lock for themselves, and a client that composes
 * them wrongly. Built with -DFIXED, the client is correct. */
#pragma once
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* A function that a contract names has to stay a call. */
#ifdef __clang__
#define API __attribute__((noinline))
#else
#define API __attribute__((noipa))
#endif

#ifdef FIXED
#define FIX(...) __VA_ARGS__
#else
#define FIX(...)
#endif

#define LOCK(mutex) pthread_mutex_lock(mutex)
#define UNLOCK(mutex) pthread_mutex_unlock(mutex)
#define LOCKED(mutex, ...) do { LOCK(mutex); __VA_ARGS__; UNLOCK(mutex); } while (0)
#define MUTEX(name) static pthread_mutex_t name __attribute__((unused)) = PTHREAD_MUTEX_INITIALIZER

/* Runs two threads to their end. */
#define RUN_BOTH(first, second, argument) do { \
    pthread_t one, other; \
    pthread_create(&one, NULL, first, argument); \
    pthread_create(&other, NULL, second, argument); \
    pthread_join(one, NULL); \
    pthread_join(other, NULL); \
} while (0)
