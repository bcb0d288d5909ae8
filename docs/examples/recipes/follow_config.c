#include <errno.h>
#include <handled/json.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>

#define TEXT(literal) (literal), (sizeof(literal) - 1)

struct config {
    char level[16];
    long workers;
};

static void check(int result)
{
    if (result < 0) {
        fprintf(stderr, "follow_config: %s\n", hd_last_error());
        exit(1);
    }
}

/* hd_value_snapshot() calls this again if the document changed meanwhile. */
static int read_config(void *context, const hd_guard *guard, hd_view root)
{
    struct config *config = context;
    const char *level = hd_view_text(hd_view_get(guard, root, TEXT("level")));

    snprintf(config->level, sizeof(config->level), "%s", level ? level : "info");
    config->workers = hd_view_int(hd_view_get(guard, root, TEXT("workers")));
    return 0;
}

static void wait_for_change(hd_client *client)
{
    struct pollfd events = {hd_event_fd(client), POLLIN, 0}; /* fits any event loop */
    struct hd_event event;
    bool changed = false;
    int r;

    check(events.fd);
    while (!changed) {
        poll(&events, 1, -1);
        while ((r = hd_event_next(client, &event)) == 0)
            changed = true; /* replaced, edited, or events were missed: the remedy is the same */
        check(r == -EAGAIN ? 0 : r);
    }
}

int main(void)
{
    hd_client *client;
    hd_handle root;
    struct config config;
    int r;

    check(hd_connect(NULL, &client));
    check(hd_watch_name(client, "config", NULL)); /* before reading, so that no change is missed */
    while ((r = hd_name_retain(client, "config", &root)) == 0) {
        check(hd_value_snapshot(client, root, read_config, &config));
        check(hd_release(client, root));
        printf("level %s, %ld workers\n", config.level, config.workers);
        fflush(stdout);
        wait_for_change(client);
    }
    check(r == -ENOENT ? 0 : r);
    puts("there is no config");
    hd_disconnect(client);
    return 0;
}
