/* The daemon makes the file, and sends it through a socket of its own. This passes it on. */
#include "client/lib/link/call.h"

#include <handled/save.h>
#include <poll.h>
#include <signal.h>

#define BUFFER_BYTES (256 * KIB)
#define INTERRUPT_INTERVAL_MS 50

struct transfer {
    hd_client *client;
    int from, to;
    hd_save_visitor *visit;
    void *context;
    struct hd_save_info info;
};

static int wait_for(const struct transfer *transfer, int fd, short event)
{
    hd_client *client = transfer->client;
    uint64_t until = monotonic_ns() + (uint64_t)LOAD_RELAXED(client->timeout_ms) * NS_PER_MS;

    while (poll(&(struct pollfd){fd, event, 0}, 1, INTERRUPT_INTERVAL_MS) <= 0) {
        if (client->interrupt_check && client->interrupt_check(client->interrupt_context))
            return FAIL(EINTR, "the save was interrupted");

        /* A daemon that still answers is busy with a large arena, and not stuck. */
        if (fd == transfer->from && monotonic_ns() >= until)
            return call_simple(client, REQUEST(STATUS, status, EMPTY), NULL);
    }
    return 0;
}

/* write(), with EPIPE in place of the signal, and with the thread's signals left as they were. */
static ssize_t write_quietly(int fd, const void *bytes, size_t count)
{
    sigset_t pipe_signal;
    sigset_t pending;
    sigset_t mask;

    sigemptyset(&pipe_signal);
    sigaddset(&pipe_signal, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &pipe_signal, &mask);
    sigpending(&pending);

    ssize_t written = write(fd, bytes, count);
    int error = errno;
    if (written < (ssize_t)count && !sigismember(&pending, SIGPIPE))
        sigtimedwait(&pipe_signal, NULL, &(struct timespec){0});
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    errno = error;
    return written;
}

static int pass_on(struct transfer *transfer, const char *bytes, size_t count)
{
    struct hd_save_info *info = &transfer->info;

    for (size_t done = 0; done < count;) {
        ssize_t written = write_quietly(transfer->to, bytes + done, count - done);
        int error = written < 0 ? errno : 0;
        int r = error == EAGAIN || error == EINTR ? wait_for(transfer, transfer->to, POLLOUT)
                : error ? FAIL(error, "cannot write the saved file: %s", strerror(error))
                        : 0;
        if (r < 0)
            return r;
        done += error ? 0 : (size_t)written;
    }
    info->bytes += count;
    info->total_bytes = max_u64(info->total_bytes, info->bytes);
    return transfer->visit ? transfer->visit(transfer->context, info) : 0;
}

/* Until the socket ends. Only the daemon can say whether the file is whole then. */
static int pass_all_on(struct transfer *transfer)
{
    CLEANUP(free_pointer) char *buffer = malloc(BUFFER_BYTES);
    int r = buffer ? 0 : fail_no_memory();

    while (r == 0) {
        ssize_t count = recv(transfer->from, buffer, BUFFER_BYTES, MSG_DONTWAIT);
        if (count > 0)
            r = pass_on(transfer, buffer, (size_t)count);
        else if (count < 0 && (errno == EAGAIN || errno == EINTR))
            r = wait_for(transfer, transfer->from, POLLIN);
        else
            break;
    }
    return r;
}

int hd_save(hd_client *client, int fd, hd_save_visitor *visit, void *context)
{
    uint64_t sent_bytes = 0;
    CALL(call);

    /* Checked first, or the socket might get its number. */
    if (fcntl(fd, F_GETFL) < 0)
        return FAIL(EBADF, "cannot write the saved file: descriptor %d is not open", fd);
    int r = call_for_descriptors(client, REQUEST(BEGIN_SAVE, begin_save, EMPTY), 1, &call);
    const Wire__Save *save = call && call->reply ? call->reply->save : NULL;
    if (!save)
        return r < 0 ? r : FAIL(EPROTO, "the daemon's reply does not describe the save");

    /* The save has begun, even if this process had no room for its socket. */
    struct transfer transfer = {
        client,  call->descriptors.fds[0],
        fd,      visit,
        context, {0, save->estimated_bytes, save->arenas, save->damaged_arenas, false}};
    if (r == 0)
        r = pass_all_on(&transfer);
    if (r != 0) {
        call_post_cleanup(client, REQUEST(END_SAVE, end_save, NUMBER(save->id)));
        return r;
    }
    r = call_simple(client, REQUEST(END_SAVE, end_save, NUMBER(save->id)), &sent_bytes);
    if (r < 0)
        return r;
    if (sent_bytes != transfer.info.bytes)
        return FAIL(EIO, "the daemon sent %" PRIu64 " bytes of the save, but %" PRIu64 " came",
                    sent_bytes, transfer.info.bytes);
    transfer.info.total_bytes = sent_bytes;
    transfer.info.is_complete = true;
    return visit ? visit(context, &transfer.info) : 0;
}
