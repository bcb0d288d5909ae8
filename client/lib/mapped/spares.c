#include "client/lib/mapped/spares.h"

#include "client/lib/mapped/retire.h"

/* Spares take memory, so recycling begins only once this many dead arenas' ranges are waiting. */
#define RECYCLE_MIN_DEAD 16U

static uint64_t forks;

void spares_before_fork(void)
{
    STORE_RELAXED(forks, forks + 1);
}

static bool has_limits(const struct attachment *attachment, uint64_t max_bytes,
                       uint64_t max_objects)
{
    return attachment->max_bytes == (max_bytes ? max_bytes : ARENA_DEFAULT_BYTES) &&
           attachment->max_objects == (max_objects ? max_objects : ARENA_DEFAULT_OBJECTS);
}

/* Unlike a covered range, a spare need not wait for stalled pins: the next arena has the same id
 * and higher generations, so no old handle can match one of its slots. It does wait for stalled
 * allocations, which write. */
static struct attachment *find_ready(hd_client *client, uint64_t max_bytes, uint64_t max_objects)
{
    struct attachments *all = attachments_of(client);
    bool are_many = all->spare_count >= QUARANTINE_MAX_ATTACHMENTS;
    uint64_t now = monotonic_ns();

    if (all->hooks->allocates_in_ended_arena(client))
        return NULL;
    LIST_FOR_EACH (struct attachment, attachment, &all->spares, link) {
        if (!are_many && now - attachment->retired_ns < QUARANTINE_NS)
            break; /* the rest are younger still */
        if (!attachment->is_offered && has_limits(attachment, max_bytes, max_objects))
            return attachment;
    }
    return NULL;
}

struct spare_offer spare_offer(hd_client *client, uint64_t max_bytes, uint64_t max_objects)
{
    HOLD_LOCK(client);
    const struct attachments *all = attachments_of(client);

    if (all->retired_count + all->spare_count < RECYCLE_MIN_DEAD)
        return (struct spare_offer){0};

    struct spare_offer offer = {.key = LOAD_RELAXED(forks) + 1,
                                .attachment = find_ready(client, max_bytes, max_objects)};
    if (offer.attachment) {
        offer.attachment->is_offered = true;
        offer.dead_arena = offer.attachment->mapped_arena;
    }
    return offer;
}

/* No reply has to say so: if the daemon has taken the offer, the mapped table is the new arena's.
 * Another thread may have found that arena by its name, and attached it already. */
static bool can_take_up(const struct attachment *attachment, uint64_t arena)
{
    const hd_client *client = attachment->client;
    const struct table_identity *identity = &attachment->table->identity;

    return arena_exists(client, arena) && identity->arena == arena &&
           identity->instance_id == session_of(client)->instance_id &&
           !attachments_of(client)->by_arena_id[handle_id(arena)];
}

void spare_settle(hd_client *client, struct spare_offer offer, uint64_t arena)
{
    struct attachment *attachment = offer.attachment;

    if (!attachment)
        return;
    HOLD_LOCK(client);
    mappings_lock();
    attachment->is_offered = false;
    if (can_take_up(attachment, arena)) {
        attachment_recycle(attachment, arena);
        STORE_RELAXED(attachment->expects_stock, LOAD_RELAXED(attachment->table->lane_count) > 0);
        attachment_publish(attachment, arena, true);
    } else {
        attachment_cover_spare(attachment);
    }
    mappings_unlock();
}
