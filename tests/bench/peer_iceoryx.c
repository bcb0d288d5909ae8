#include "tests/bench/peer_iceoryx.h"

#include "tests/bench/processes.h"
#include "tests/bench/transport.h"

#include <grp.h>
#include <iceoryx_binding_c/api.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>

static pid_t roudi;

void iceoryx_start(void)
{
    const char *path = scratch_path("roudi.toml");
    FILE *file = fopen(path, "we");

    INSIST(file);
    fputs("[general]\nversion = 1\n[[segment]]\n"
          "[[segment.mempool]]\nsize = 128\ncount = 1000\n"
          "[[segment.mempool]]\nsize = 4096\ncount = 100\n"
          "[[segment.mempool]]\nsize = 1048576\ncount = 8\n"
          "[[segment.mempool]]\nsize = 67108864\ncount = 3\n",
          file);
    fclose(file);
    roudi = server_start((const char *[]){"iox-roudi", "-c", path, "-l", "warning", NULL},
                         "ready for clients");
    iox_set_loglevel(Iceoryx_LogLevel_Off);
}

/* RouDi does not clean up when its clients go first. Its data segment is named for our group. */
void iceoryx_stop(void)
{
    static const char *const files[] = {
        "/tmp/roudi",
        "/tmp/roudi.lock",
        "/tmp/bench-publisher",
        "/tmp/bench-publisher.lock",
        "/tmp/bench-subscriber",
        "/tmp/bench-subscriber.lock",
    };
    const struct group *group = getgrgid(getegid());

    shm_unlink("iceoryx_mgmt");
    if (group)
        shm_unlink(group->gr_name);
    for (size_t i = 0; i < COUNT_OF(files); i++)
        unlink(files[i]);
    server_stop(roudi, SIGKILL);
}

struct port {
    iox_pub_storage_t publisher_storage;
    iox_sub_storage_t subscriber_storage;
    iox_ws_storage_t wait_storage;
    iox_pub_t publisher;
    iox_sub_t subscriber;
    iox_ws_t wait_set;
    bool is_subscribed_to, is_in_wait_set;
};

static void *create_topic(void)
{
    static int count;
    char *topic;

    INSIST(asprintf(&topic, "topic%d", count++) > 0);
    return topic;
}

/* A process is named after its first port. A full queue makes the sender wait, as the others do;
 * by default it would lose messages. */
static void *open_port(void *topic, bool sends)
{
    static bool has_runtime;
    struct port *port = must_allocate(sizeof(*port));

    if (!has_runtime)
        iox_runtime_init(sends ? "bench-publisher" : "bench-subscriber");
    has_runtime = true;
    if (sends) {
        iox_pub_options_t options;
        iox_pub_options_init(&options);
        options.subscriberTooSlowPolicy = ConsumerTooSlowPolicy_WAIT_FOR_CONSUMER;
        port->publisher = iox_pub_init(&port->publisher_storage, "bench", "bench", topic, &options);
    } else {
        iox_sub_options_t options;
        iox_sub_options_init(&options);
        options.queueFullPolicy = QueueFullPolicy_BLOCK_PRODUCER;
        port->subscriber =
            iox_sub_init(&port->subscriber_storage, "bench", "bench", topic, &options);
        port->wait_set = iox_ws_init(&port->wait_storage);
    }
    return port;
}

static void *loan_chunk(void *context, size_t size)
{
    const struct port *port = context;
    void *chunk = NULL;

    INSIST(iox_pub_loan_chunk(port->publisher, &chunk, (uint32_t)size) == AllocationResult_SUCCESS);
    return chunk;
}

static void publish_chunk(void *context, void *chunk)
{
    struct port *port = context;

    while (!port->is_subscribed_to &&
           !(port->is_subscribed_to = iox_pub_has_subscribers(port->publisher)))
        usleep(1000);
    iox_pub_publish_chunk(port->publisher, chunk);
}

/* A subscriber in a wait set costs its publisher a notification, so one that polls is in none. */
static const void *take_chunk(void *context, bool polls)
{
    struct port *port = context;
    const void *chunk = NULL;
    iox_notification_info_t notification;
    uint64_t missed;

    if (polls && port->is_in_wait_set)
        iox_ws_detach_subscriber_state(port->wait_set, port->subscriber, SubscriberState_HAS_DATA);
    else if (!polls && !port->is_in_wait_set)
        iox_ws_attach_subscriber_state(port->wait_set, port->subscriber, SubscriberState_HAS_DATA,
                                       0, NULL);
    port->is_in_wait_set = !polls;
    while (iox_sub_take_chunk(port->subscriber, &chunk) != ChunkReceiveResult_SUCCESS)
        if (!polls)
            iox_ws_wait(port->wait_set, &notification, 1, &missed);
    return chunk;
}

static void release_chunk(void *context, const void *chunk)
{
    const struct port *port = context;

    if (port->subscriber)
        iox_sub_release_chunk(port->subscriber, chunk);
    else
        iox_pub_release_chunk(port->publisher, (void *)chunk);
}

const struct transport iceoryx_transport = {
    "iceoryx", create_topic, open_port, loan_chunk, publish_chunk, take_chunk, release_chunk, true,
};
