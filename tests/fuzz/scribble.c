/* Scribbling that is aimed at the fields of queues and ledgers. Unlike damage, any client can do
 * it, so the daemon must stay sound and free everything in the end. */
#include "daemon/queues/contents.h"
#include "tests/fuzz/script.h"
#include "tests/sim/memory.h"

#define FIRST_ENTRIES 8U

static const struct queue *nth_queue(const struct core *core, uint32_t n)
{
    n %= max_u64(core->queues->by_handle.count, 1);
    LIST_FOR_EACH (struct queue, queue, &core->queues->all, link)
        if (n-- == 0)
            return queue;
    return NULL;
}

/* The value is the message, and the other operands make a state that is likely to mean something.
 */
static void scribble_place(struct queue_header *header, uint32_t capacity,
                           const struct operands *operands)
{
    struct ring_place *places = (void *)((char *)(header + 1) + ring_places_offset(capacity));
    uint32_t bits = operands->place;

    places[operands->file % capacity] = (struct ring_place){
        .state = state_holder(bits % 8, bits / 8 % 4) | (bits & STATE_PASSED),
        .handle = operands->value,
        .deaths_when_taken = bits / 32 % 8 - 1,
    };
}

void scribble_queue(const struct core *core, const struct operands *operands)
{
    const struct queue *queue = nth_queue(core, operands->manner / 8);
    const struct memory_file *file = queue ? memory_find(FILE_DATA, queue->arena->id) : NULL;

    if (!file)
        return;
    struct queue_header *header = (void *)(file->base + queue->offset);
    uint32_t *words = (void *)header;
    switch (operands->manner % 8) {
    case 0:
        words[operands->place % (queue_bytes(queue->capacity) / 4)] = (uint32_t)operands->value;
        break;
    case 1:
        words[operands->place % (offsetof(struct queue_header, rings) / 4)] =
            (uint32_t)operands->value;
        break;
    case 2:
        header->rings[operands->place % QUEUE_MAX_RINGS] = operands->value;
        break;
    case 3:
        header->ends[operands->place % FIRST_ENTRIES] =
            (uint32_t)operands->value << 16 | operands->file % FIRST_ENTRIES;
        break;
    default:
        scribble_place(header, queue->capacity, operands);
    }
}

void scribble_ledger(const struct session *session, const struct operands *operands)
{
    const struct map *ends = &session->queues->ends;
    const struct map_entry *chosen =
        map_from(ends, operands->file % max_u64(ends->first.capacity, 1));
    struct memory_file *file = memory_find(FILE_HOLDS, session->id);
    uint32_t entry = operands->place % FIRST_ENTRIES;

    if (!chosen && !(chosen = map_from(ends, 0)))
        return;
    const struct end *end = chosen->pointer;
    struct ledger *ledger = (void *)(file->base + ledger_offset(end->ledger_number));
    file->bytes = max_u64(file->bytes, ledger_offset(end->ledger_number + 1));
    ledger->header.held_places++;
    if (operands->manner % 3 == 0) {
        ledger->loans[entry] = operands->value;
        ledger->header.loan_count = FIRST_ENTRIES;
    } else if (operands->manner % 3 == 1) {
        ledger->done[0][entry] = operands->value;
        ledger->header.done_count = FIRST_ENTRIES;
        ledger->header.finished++;
    } else {
        memcpy((char *)ledger + operands->place % (sizeof(ledger->header) / 4) * 4,
               &operands->value, sizeof(uint32_t));
    }
}
