#include "daemon/server/saves.h"

#include "daemon/saving/write.h"
#include "daemon/server/connection.h"
#include "daemon/server/presence.h"

#include <errno.h>

#define STACK_BYTES (256 * KIB)
#define SOCKET_BUFFER_BYTES (1 << 20) /* the system may grant less */

struct save {
    struct list link;
    const struct session *session;
    uint64_t id;
    struct moment *moment;
    int fd;
    pthread_t thread;

    /* The thread's, until it is joined. */
    int result;
    uint64_t written_bytes;
};

static void *write_file(void *argument)
{
    struct save *save = argument;

    save->result = moment_write(save->moment, save->fd, &save->written_bytes);
    shutdown(save->fd, SHUT_RDWR);
    return NULL;
}

static int start_thread(struct core *core, struct save *save)
{
    pthread_attr_t attributes;

    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    int error = pthread_create(&save->thread, &attributes, write_file, save);
    pthread_attr_destroy(&attributes);
    if (error == 0)
        return 0;
    moment_free(save->moment);
    return REFUSE(core, ENOMEM, "the daemon cannot start a thread to save with: %s",
                  strerror(error));
}

int saves_begin(struct host *host, struct session *session, Wire__Save *out)
{
    struct server *server = CONTAINER_OF(host, struct server, host);
    struct core *core = &server->core;
    int ends[2];

    int r = connection_check_unread(presence_of(session)->connection);
    if (r < 0)
        return r;
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
        return core_explain(core, -EMFILE, NULL);
    setsockopt(ends[1], SOL_SOCKET, SO_SNDBUF, &(int){SOCKET_BUFFER_BYTES}, sizeof(int));

    struct save *save = must_calloc(sizeof(*save));
    *save = (struct save){
        .session = session, .id = core->backing->random(core->backing), .fd = ends[1]};
    r = moment_take(core, &save->moment);
    if (r == 0)
        r = start_thread(core, save);
    if (r < 0) {
        close(ends[0]);
        close(ends[1]);
        free(save);
        return r;
    }
    list_init(&save->link);
    list_append(&server->saves, &save->link);
    out->id = save->id;
    out->estimated_bytes = save->moment->estimated_bytes;
    out->arenas = (uint32_t)save->moment->arenas.count;
    out->damaged_arenas = save->moment->damaged_arenas;
    return ends[0];
}

/* A thread that has not finished fails at its next write. */
static int finish(struct save *save, uint64_t *written_bytes)
{
    shutdown(save->fd, SHUT_RDWR);
    pthread_join(save->thread, NULL);

    int r = save->result;
    *written_bytes = save->written_bytes;
    moment_free(save->moment);
    close(save->fd);
    list_remove(&save->link);
    free(save);
    return r;
}

int saves_end(struct host *host, struct session *session, uint64_t id, uint64_t *written_bytes)
{
    struct server *server = CONTAINER_OF(host, struct server, host);

    LIST_FOR_EACH (struct save, save, &server->saves, link) {
        if (save->session != session || save->id != id)
            continue;
        int r = finish(save, written_bytes);
        return r < 0 ? REFUSE(&server->core, -r, "the daemon could not finish the save: %s",
                              strerror(-r))
                     : 0;
    }
    return REFUSE(&server->core, ECONNRESET,
                  "the daemon was restarted or the connection broke during the save; save again");
}

void saves_cancel(struct server *server, const struct session *session)
{
    LIST_FOR_EACH (struct save, save, &server->saves, link)
        if (save->session == session)
            finish(save, &(uint64_t){0});
}
