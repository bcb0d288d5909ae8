/* watch. */
#include "client/handlectl/commands.h"
#include "client/handlectl/output/record.h"
#include "client/handlectl/parse.h"

#include <poll.h>

static const char *word_for(const struct hd_event *event)
{
    switch (event->kind) {
    case HD_EVENT_NAME:
        return event->handle != HD_NULL ? "bound" : "unbound";
    case HD_EVENT_EDITED:
        return "edited";
    case HD_EVENT_MISSED:
        return "missed";
    default:
        return NULL;
    }
}

static void print_event(const char *name, const char *word, hd_handle handle)
{
    if (json_wanted)
        record_print(RECORD(TEXT("name", NULL, name), TEXT("event", NULL, word),
                            FIELD(HANDLE, "handle", NULL, handle)));
    else if (handle != HD_NULL)
        print("%s " HANDLE_FORMAT "\n", word, handle);
    else
        print("%s\n", word);
    print_flush();
}

/* Standard output is polled too, so that the watch ends with the program that reads it. */
static void wait_for_events(int fd)
{
    struct pollfd fds[] = {{.fd = fd, .events = POLLIN}, {.fd = 1}};

    if (poll(fds, COUNT_OF(fds), -1) > 0 && fds[1].revents != 0)
        finish(EXIT_DONE);
}

void run_watch(const struct arguments *arguments)
{
    uint64_t left = option_count(arguments, OPTION_COUNT, UINT64_MAX);
    const char *name = operand(arguments, 0);
    hd_client *client = connection();

    must(hd_watch_name(client, name, NULL));
    int fd = hd_event_fd(client);
    must(fd);
    while (left > 0) {
        struct hd_event event;
        int r = hd_event_next(client, &event);
        if (r == -EAGAIN) {
            wait_for_events(fd);
            continue;
        }
        must(r);
        if (word_for(&event)) {
            print_event(name, word_for(&event), event.handle);
            left--;
        }
    }
}
