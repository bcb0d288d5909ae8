#include "client/lib/threads/thread.h"

#include "client/lib/base/registry.h"

static struct hd_thread nobody;

__thread struct hd_thread *hd_this_thread = &nobody;
static __thread struct thread *states __attribute__((tls_model("initial-exec")));

static pthread_key_t exit_key;
static int key_error;

void threads_init(hd_client *client, thread_end_hook *on_end)
{
    list_init(&threads_of(client)->all);
    threads_of(client)->on_end = on_end;
}

static void thread_end(struct thread *thread, enum ending ending)
{
    threads_of(thread->inline_part.client)->on_end(thread, ending);
    list_remove(&thread->client_link);
    STORE_RELAXED(thread->inline_part.client, NULL);
}

void threads_forget(hd_client *client)
{
    LIST_FOR_EACH (struct thread, thread, &threads_of(client)->all, client_link)
        thread_end(thread, ENDING_SESSION);
}

static void on_thread_exit(void *unused)
{
    (void)unused;
    hd_this_thread = &nobody;
    registry_lock();
    while (states) {
        struct thread *thread = states;
        hd_client *client = thread->inline_part.client;
        states = thread->next_of_thread;
        if (client) {
            HOLD_LOCK(client);
            thread_end(thread, ENDING_THREAD);
        }
        free(thread);
    }
    registry_unlock();
}

static void make_key(void)
{
    key_error = pthread_key_create(&exit_key, on_thread_exit);
}

/* Frees this thread's states whose clients are gone. The registry's lock ensures that the thread
 * that disconnected has finished with them. */
static void free_orphans(void)
{
    for (struct thread **place = &states; *place;) {
        struct thread *thread = *place;
        if (thread->inline_part.client) {
            place = &thread->next_of_thread;
            continue;
        }
        *place = thread->next_of_thread;
        free(thread);
    }
}

/* The new state is allocated before the orphans are freed, so that it cannot get one's address. A
 * scope that still points to an orphan would otherwise seem to be open. */
static struct thread *thread_new(hd_client *client)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    struct thread *thread = calloc(1, sizeof(*thread));

    error_reserve_text();
    pthread_once(&once, make_key);
    if (!thread || key_error != 0 || pthread_setspecific(exit_key, &nobody) != 0) {
        free(thread);
        fail_no_memory();
        return NULL;
    }
    thread->inline_part.client = client;
    list_init(&thread->client_link);

    registry_lock();
    free_orphans();
    client_lock(client);
    list_append(&threads_of(client)->all, &thread->client_link);
    client_unlock(client);
    registry_unlock();
    thread->next_of_thread = states;
    return states = thread;
}

struct thread *thread_switch(hd_client *client)
{
    struct thread *thread = states;

    while (thread && LOAD_RELAXED(thread->inline_part.client) != client)
        thread = thread->next_of_thread;
    if (thread || (thread = thread_new(client)))
        hd_this_thread = &thread->inline_part;
    return thread;
}

struct thread *thread_claim(const struct hd_thread *candidate)
{
    for (struct thread *thread = states; thread; thread = thread->next_of_thread) {
        if (&thread->inline_part == candidate && LOAD_RELAXED(candidate->client)) {
            hd_this_thread = &thread->inline_part;
            return thread;
        }
    }
    return NULL;
}
