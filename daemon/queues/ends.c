#include "daemon/queues/ends.h"

#include "daemon/queues/contents.h"
#include "daemon/queues/rescue.h"

#include <errno.h>

/* Lists the end in its queue's header. */
static int write_entry(struct core *core, const struct end *end)
{
    const struct queue *queue = end->queue;
    struct file *file = &queue->arena->data_file;
    uint32_t entry = (end->polls ? END_POLLS : 0) | (end->writes ? END_WRITES : 0) |
                     end->ledger_number << 16 | end->session->id;

    int r = core->backing->write(core->backing, file,
                                 QUEUE_FIELD(queue, ends) + end->number * sizeof(uint32_t), &entry,
                                 sizeof(entry));
    if (r == 0 && !end->writes && !queue_arm_for_readers(core, queue))
        r = -EMFILE;
    return r < 0 ? core_explain(core, r, file) : 0;
}

/* Only its first page is backed. The client backs the rest as it needs it. */
static int prepare_ledger(struct core *core, struct session *session, uint32_t number,
                          uint64_t queue)
{
    struct backing *backing = core->backing;
    struct file *file = &session->holds_file;
    uint64_t offset = ledger_offset(number);

    backing->discard(backing, file, offset, sizeof(struct ledger));
    int r = backing->reserve(backing, file, offset, sizeof(struct ledger_header));
    if (r == 0)
        r = backing->write(backing, file, offset, &queue, sizeof(queue));
    if (r < 0)
        return core_explain(core, r, file);
    file->bytes = max_u64(file->bytes, ledger_offset(number + 1));
    return 0;
}

static int check_new_end(struct core *core, const struct session *session,
                         const struct queue *queue, const struct end_spec *spec)
{
    if (spec->ledger_number >= SESSION_MAX_ENDS)
        return REFUSE(core, ERANGE, "a ledger's number must be below %u", SESSION_MAX_ENDS);
    if (queue->ends.count >= QUEUE_MAX_ENDS)
        return REFUSE(core, ENOSPC, "queue " HANDLE_FORMAT " has %u ends open, which is the limit",
                      queue->handle, QUEUE_MAX_ENDS);
    if (!spec->writes && (queue->flags & QUEUE_BROADCAST))
        return 0;

    int r = arena_check_right(core, queue->arena, &session->caller, RIGHT_WRITE);
    if (r == 0 && !spec->writes)
        return REFUSE(core, EACCES,
                      "the ends of work queue " HANDLE_FORMAT " must be able to write",
                      queue->handle);
    return r;
}

static int add_end(struct core *core, struct session *session, struct queue *queue,
                   const struct end_spec *spec, struct end **out)
{
    uint32_t number = 0;

    int r = check_new_end(core, session, queue, spec);
    if (r == 0)
        r = prepare_ledger(core, session, spec->ledger_number, queue->handle);
    if (r != 0)
        return r;
    while (queue_end(queue, number))
        number++;
    session_attach(session, queue->arena);
    *out = end_new(queue, number, session, spec->ledger_number, spec->writes ? END_WRITES : 0);
    return 0;
}

/* After a failure the end may be open all the same. The client then closes it. */
int end_open(struct core *core, struct session *session, struct arena *arena, uint64_t handle,
             const struct end_spec *spec, struct end **out)
{
    struct end *end = session_end_at(session, spec->ledger_number);
    struct queue *queue = NULL;

    if (end && end->is_closing)
        return CORE_AGAIN;

    int r = queue_find(core, arena, handle, &queue);
    if (r == 0 && end && (end->queue != queue || end->writes != spec->writes))
        r = REFUSE(core, EINVAL, "ledger %u is of another end", spec->ledger_number);
    if (r == 0 && !end)
        r = add_end(core, session, queue, spec, &end);
    if (r != 0)
        return r;

    queue->read_only_pollers += !end->writes && !end->polls && spec->polls;
    end->polls |= spec->polls;
    *out = end;
    r = write_entry(core, end);
    return r < 0 ? r : queue_open_pipe(core, queue);
}
