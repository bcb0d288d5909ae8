#include "daemon/queues/ledgers.h"

#include "daemon/queues/contents.h"

#define REVIEW_INTERVAL_NS (100 * NS_PER_MS)
#define COST_OF_READ 64U

static bool read_ledger(struct core *core, const struct end *end, uint64_t offset, void *out,
                        size_t bytes)
{
    return end->session &&
           core->backing->read(core->backing, &end->session->holds_file,
                               ledger_offset(end->ledger_number) + offset, out, bytes) == 0;
}

/* An end that may only read has nothing that the daemon should free for it. */
void ledger_read_header(struct core *core, const struct end *end, struct ledger_header *out)
{
    if (!read_ledger(core, end, 0, out, sizeof(*out)))
        *out = (struct ledger_header){0};
    out->loan_count = end->writes ? min_u32(out->loan_count, END_MAX_LOANS) : 0;
    out->done_count =
        end->writes ? min_u32(out->done_count, DONE_MAX_BLOCKS * DONE_BLOCK_HANDLES) : 0;
    out->held_places = end->writes ? out->held_places : 0;
}

/* A torn read could make up the handle of a message that is in use, so each is read twice. */
uint32_t ledger_read_messages(struct core *core, const struct end *end, uint64_t array_offset,
                              uint32_t first, uint32_t count, uint64_t *out)
{
    uint64_t again[LEDGER_READ_HANDLES];
    uint64_t offset = array_offset + (uint64_t)first * sizeof(*out);
    uint32_t wanted = min_u32(count - min_u32(count, first), LEDGER_READ_HANDLES);
    bool is_read = wanted > 0 && read_ledger(core, end, offset, out, wanted * sizeof(*out)) &&
                   read_ledger(core, end, offset, again, wanted * sizeof(*out));

    for (uint32_t i = 0, index; i < wanted; i++)
        if (!is_read || out[i] != again[i] || !message_find(core, end->queue, out[i], &index))
            out[i] = 0;
    return wanted;
}

static void review_later(struct core *core, struct end *end)
{
    end->review_number = 0;
    end->review_ns = core->now_ns + REVIEW_INTERVAL_NS;
    list_append(&core->queues->watched_ends, &end->review_link);
}

static void review_now(struct core *core, struct end *end)
{
    end->review_number = ++core->queues->last_review_number;
    end->done_cursor = 0;
    list_append(&core->queues->due_ends, &end->review_link);
}

void ledger_watch(struct core *core, struct end *end)
{
    if (!end->is_closing && list_is_empty(&end->review_link))
        review_later(core, end);
}

bool ledgers_gather(struct core *core, struct arena *arena, uint64_t *ticket)
{
    struct core_queues *queues = core->queues;

    if (*ticket == 0) {
        LIST_FOR_EACH (struct queue, queue, &queues->all, link) {
            if (queue->arena != arena)
                continue;
            MAP_FOR_EACH (entry, &queue->ends) {
                struct end *end = entry->pointer;
                if (end->writes && !end->is_closing && end->review_number == 0)
                    review_now(core, end);
            }
        }
        *ticket = ++queues->last_review_number;
    }

    const struct end *next = LIST_FIRST(&queues->due_ends, struct end, review_link);
    return !next || next->review_number > *ticket;
}

/* Stops watching an idle ledger, in two steps: clear its `is_watched`, then review it once more. An
 * end that finished a message just before the flag was cleared has not asked to be watched again.
 */
static void rest(struct core *core, struct end *end, const struct ledger_header *header)
{
    if (header->is_watched) {
        core->backing->write(core->backing, &end->session->holds_file,
                             ledger_offset(end->ledger_number) +
                                 offsetof(struct ledger_header, is_watched),
                             &(uint32_t){0}, sizeof(uint32_t));
        review_later(core, end);
    } else {
        end->review_number = 0;
        list_remove(&end->review_link);
    }
}

/* Does one part of a review, and returns its cost. */
static uint32_t review(struct core *core, struct end *end)
{
    uint64_t handles[LEDGER_READ_HANDLES];
    struct ledger_header header;

    ledger_read_header(core, end, &header);
    if (end->done_cursor == 0) {
        if (header.finished == end->finished_seen) {
            rest(core, end, &header);
            return COST_OF_READ;
        }
        end->finished_seen = header.finished;
    }

    uint32_t count = ledger_read_messages(core, end, offsetof(struct ledger, done),
                                          end->done_cursor, header.done_count, handles);
    for (uint32_t i = 0; i < count; i++)
        message_free(core, end->queue, handles[i]);
    end->done_cursor += count;
    if (end->done_cursor >= header.done_count)
        review_later(core, end);
    return 3 * COST_OF_READ + count;
}

uint64_t ledgers_due_ns(const struct core *core)
{
    const struct end *next = LIST_FIRST(&core->queues->watched_ends, struct end, review_link);
    return !list_is_empty(&core->queues->due_ends) ? 0 : next ? next->review_ns : NEVER;
}

void ledgers_step(struct core *core)
{
    struct core_queues *queues = core->queues;
    struct end *end;

    while ((end = LIST_FIRST(&queues->watched_ends, struct end, review_link)) &&
           end->review_ns <= core->now_ns)
        review_now(core, end);
    for (uint32_t cost = 0;
         cost < SLICE_ITEMS && (end = LIST_FIRST(&queues->due_ends, struct end, review_link));)
        cost += review(core, end);
}
