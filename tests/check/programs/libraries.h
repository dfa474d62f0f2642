/* An event loop that runs in its caller's thread, and a pool with threads of its own. */
#pragma once

typedef void callback(void *);
struct handlers { const char *name; callback *ready; };

void events_add(callback *, void *data);
void events_add_all(const struct handlers *);
void events_dispatch(void);

void pool_submit(callback *, void *data);
void pool_wait(void);
