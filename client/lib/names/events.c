#include "client/lib/names/events.h"

#include "client/lib/link/call.h"

#include <sys/epoll.h>
#include <sys/timerfd.h>

#define RETRY_NS (100 * NS_PER_MS)

void events_init(struct events *events)
{
    /* Ids go on in a forked child, so that one of its parent's is never taken for its own. */
    *events = (struct events){.poll_fd = -1,
                              .doorbell.fd = -1,
                              .wakeup.fd = -1,
                              .timer = -1,
                              .wakeup_writer.fd = -1,
                              .last_watch = events->last_watch};
}

/* The program may have closed our descriptors; see descriptor.h. An epoll set and a timer have no
 * inode to recognise them by. But a set that contains our pipe is ours, and so is the timer in
 * it. */
static bool is_polled(const struct events *events, int fd)
{
    return epoll_ctl(events->poll_fd, EPOLL_CTL_MOD, fd,
                     &(struct epoll_event){.events = EPOLLIN}) == 0;
}

static bool has_poll_set(const struct events *events)
{
    return own_fd_is_ours(&events->wakeup) && is_polled(events, events->wakeup.fd);
}

static void close_descriptors(struct events *events)
{
    if (has_poll_set(events)) {
        if (is_polled(events, events->timer))
            close(events->timer);
        close(events->poll_fd);
    }
    events->poll_fd = events->timer = -1;
    own_fd_close(&events->doorbell);
    own_fd_close(&events->wakeup);
    own_fd_close(&events->wakeup_writer);
    events->is_awake = false;
}

void events_forget(struct events *events)
{
    close_descriptors(events);
    MAP_FOR_EACH (entry, &events->watches)
        free(entry->pointer);
    map_free(&events->watches);
    map_free(&events->cookies);
    VECTOR_FREE(&events->queue);
    events_init(events);
}

static bool poll_add(const struct events *events, int fd)
{
    return epoll_ctl(events->poll_fd, EPOLL_CTL_ADD, fd,
                     &(struct epoll_event){.events = EPOLLIN}) == 0;
}

static void set_awake(struct events *events, bool is_awake)
{
    char byte = 0;

    if (is_awake && !events->is_awake)
        (void)!write(events->wakeup_writer.fd, &byte, 1);
    else if (!is_awake && events->is_awake)
        (void)!read(events->wakeup.fd, &byte, 1);
    events->is_awake = is_awake;
}

static int open_descriptors(hd_client *client)
{
    HOLD_LOCK(client);
    struct events *events = events_of(client);
    int ends[2];

    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
        return fail_system(errno, "make the descriptors for events");
    own_fd_take(&events->wakeup, ends[0]);
    own_fd_take(&events->wakeup_writer, ends[1]);
    if ((events->poll_fd = fd_above_stdio(epoll_create1(EPOLL_CLOEXEC))) >= 0 &&
        (events->timer =
             fd_above_stdio(timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK))) >= 0 &&
        poll_add(events, events->wakeup.fd) && poll_add(events, events->timer))
        return 0;

    int error = errno;
    close_fd(&events->poll_fd);
    close_fd(&events->timer);
    close_descriptors(events);
    return fail_system(error, "make the descriptors for events");
}

static bool has_lost_descriptors(const struct events *events)
{
    return events->poll_fd >= 0 &&
           !(has_poll_set(events) && is_polled(events, events->timer) &&
             own_fd_is_ours(&events->wakeup_writer) &&
             (events->doorbell.fd < 0 || own_fd_is_ours(&events->doorbell)));
}

/* In the gate. If the program has closed them, it has missed events too. */
static int renew_lost_descriptors(hd_client *client)
{
    struct events *events = events_of(client);

    if (has_lost_descriptors(events)) {
        HOLD_LOCK(client);
        close_descriptors(events);
        events->must_resync = true;
        if (!VECTOR_PUSH(&events->queue, (struct queued_event){HD_EVENT_MISSED, 0, HD_NULL}))
            return fail_no_memory();
    }
    if (events->poll_fd >= 0 || !events->must_resync)
        return 0;

    int r = open_descriptors(client);
    if (r == 0)
        set_awake(events, true);
    return r;
}

static int open_doorbell(hd_client *client)
{
    struct events *events = events_of(client);
    CALL(call);

    int r = call_for_descriptors(client, REQUEST(OPEN_EVENTS, open_events, EMPTY), 1, &call);
    if (r < 0)
        return r;
    HOLD_LOCK(client);
    if (!poll_add(events, call->descriptors.fds[0]))
        return fail_system(errno, "poll the daemon's pipe");
    own_fd_take(&events->doorbell, call->descriptors.fds[--call->descriptors.count]);
    return 0;
}

int events_enter(hd_client *client, struct gate_pass *pass)
{
    struct events *events = events_of(client);

    int r = gate_enter(client, &events->gate, pass);
    if (r == 0)
        r = renew_lost_descriptors(client);
    if (r == 0 && events->poll_fd < 0)
        r = open_descriptors(client);
    return r == 0 && events->doorbell.fd < 0 ? open_doorbell(client) : r;
}

int hd_event_fd(hd_client *client)
{
    GATE_PASS(pass);

    client_lock(client);
    const struct events *events = events_of(client);
    bool is_ready =
        (events->must_resync || events->doorbell.fd >= 0) && !has_lost_descriptors(events);
    int fd = is_ready ? events->poll_fd : -1;
    client_unlock(client);
    int r = fd >= 0 ? 0 : events_enter(client, &pass);
    return r < 0 ? r : fd >= 0 ? fd : events_of(client)->poll_fd;
}

int events_push(hd_client *client, struct queued_event event)
{
    HOLD_LOCK(client);
    return VECTOR_PUSH(&events_of(client)->queue, event) ? 0 : fail_no_memory();
}

static void set_must_resync(hd_client *client, bool must_resync)
{
    HOLD_LOCK(client);
    events_of(client)->must_resync = must_resync;
}

static int take_events(hd_client *client)
{
    CALL(call);

    int r = call_run(client, REQUEST(TAKE_EVENTS, take_events, EMPTY), &call);
    for (size_t i = 0; r == 0 && i < call->reply->n_events; i++) {
        const Wire__Event *event = call->reply->events[i];
        r = events_push(client, (struct queued_event){event->kind, event->id, event->handle});
        if (event->kind == HD_EVENT_MISSED)
            set_must_resync(client, true);
    }
    if (r < 0)
        set_must_resync(client, true);
    return r;
}

static bool is_answered_or_lost(const hd_client *client, const void *call)
{
    return ((const struct call *)call)->reply || link_of(client)->socket.fd < 0;
}

/* A killed daemon's sockets can outlast its pipe, so only a reply shows that a daemon is there, and
 * we ask for its status. A fatal error does not count as away, so that the next request reports
 * it. */
static bool is_daemon_away(hd_client *client)
{
    CALL(call);

    if (call_start(client, REQUEST(STATUS, status, EMPTY), &call) < 0)
        return false;
    HOLD_LOCK(client);
    link_poll(client);
    link_wait(client, is_answered_or_lost, call, link_deadline(client));
    return !call->reply && link_of(client)->fatal == 0;
}

static int resync(hd_client *client)
{
    if (is_daemon_away(client))
        return -EAGAIN;

    int r = events_of(client)->doorbell.fd < 0 ? open_doorbell(client) : 0;
    if (r == 0)
        r = watches_resend(client);
    if (r == 0)
        r = foreign_recheck(client);
    if (r < 0)
        return r;
    set_must_resync(client, false);
    return take_events(client);
}

static int lose_doorbell(hd_client *client)
{
    struct events *events = events_of(client);

    client_lock(client);
    epoll_ctl(events->poll_fd, EPOLL_CTL_DEL, events->doorbell.fd, NULL);
    own_fd_close(&events->doorbell);
    events->must_resync = true;
    client_unlock(client);
    return events_push(client, (struct queued_event){HD_EVENT_MISSED, 0, HD_NULL});
}

/* Gets events from the daemon. 0: the queue may have some now. */
static int fetch(hd_client *client)
{
    struct events *events = events_of(client);
    char rings[64];

    if (events->must_resync) {
        int r = resync(client);
        struct itimerspec retry = {.it_value = timespec_from_ns(r < 0 ? RETRY_NS : 0)};
        timerfd_settime(events->timer, 0, &retry, NULL);
        return r;
    }

    /* Drain the pipe first. If the daemon rang and then died, we see the end of the pipe, and do
     * not wait for its reply. */
    bool has_rung = false;
    ssize_t count = -1;
    while (events->doorbell.fd >= 0 &&
           (count = read(events->doorbell.fd, rings, sizeof(rings))) > 0)
        has_rung = true;
    return count == 0 ? lose_doorbell(client) : has_rung ? take_events(client) : -EAGAIN;
}

static bool pop(hd_client *client, struct hd_event *out)
{
    HOLD_LOCK(client);
    struct events *events = events_of(client);

    while (events->next < events->queue.count) {
        struct queued_event event = events->queue.items[events->next++];
        *out = (struct hd_event){.kind = event.kind};
        if (event.kind == HD_EVENT_MISSED ||
            (event.kind == HD_EVENT_RELEASED ? foreign_describe(events, event, out)
                                             : watch_describe(events, event, out)))
            return true;
    }
    events->next = events->queue.count = 0;
    return false;
}

int hd_event_next(hd_client *client, struct hd_event *out)
{
    DEFER_CANCELLATION;
    struct events *events = events_of(client);
    GATE_PASS(pass);

    int r = gate_enter(client, &events->gate, &pass);
    if (r == 0)
        r = renew_lost_descriptors(client);
    if (r < 0)
        return r;
    bool was_resyncing = false;
    while (r == 0 && !pop(client, out)) {
        was_resyncing = events->must_resync;
        r = fetch(client);
    }

    /* After a resync that failed, the timer prompts the next try. */
    set_awake(events, events->next < events->queue.count ||
                          (events->must_resync && (r == 0 || !was_resyncing)));
    return r == -EAGAIN ? FAIL(EAGAIN, "there is no event now") : r;
}
