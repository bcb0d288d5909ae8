#include "client/lib/base/registry.h"

struct list registry = {&registry, &registry};
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

void registry_lock(void)
{
    pthread_mutex_lock(&mutex);
}

void registry_unlock(void)
{
    pthread_mutex_unlock(&mutex);
}
