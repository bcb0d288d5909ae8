#include "client/lib/mapped/retire.h"

#include "client/lib/mapped/lookup.h"
#include "shm/support/address_space.h"

/* A dead arena's range is left alone this long, for threads that stalled while they read it. */
#define QUARANTINE_NS (1 * NS_PER_SECOND)
#define QUARANTINE_MAX_VIEWS 256U

/* A sweep looks at every view, so it waits until this share of their number have ended. */
#define SWEEP_SHARE 64U

static void detach(struct view *view)
{
    STORE_RELAXED(view->arena, 0);
    lookup_withdraw(view->client, view);
}

static void take_out_of_use(struct view *view, struct list *list)
{
    hd_client *client = view->client;
    uint32_t id = handle_id(view->mapped_arena);

    detach(view);
    if (client->views[id] == view)
        STORE_RELEASE(client->views[id], NULL);
    list_append(list, &view->link);
    client->live_count--;
}

void view_retire(struct view *view)
{
    take_out_of_use(view, &view->client->retired_views);
    mapping_cover(view->mapping);
    view->mapped_arena = 0;
    view->retired_ns = monotonic_ns();
    view->client->retired_count++;
}

void view_revive(struct view *view, uint64_t reference)
{
    view->mapped_arena = reference;
    list_append(&view->client->live_views, &view->link);
    view->client->retired_count--;
    view->client->live_count++;
}

void views_park(struct mapping *mapping)
{
    mapping_withdraw(mapping);
    mapping->is_parked = true;
    LIST_FOR_EACH (struct view, view, &mapping->views, mapping_link)
        if (view->mapped_arena != 0)
            take_out_of_use(view, &view->client->parked_views);
}

void views_retire_ended(hd_client *client)
{
    uint64_t ended = client->live_count > 0 ? LOAD_ACQUIRE(client->directory->arenas_ended) : 0;

    if (ended <= client->arenas_ended + client->live_count / SWEEP_SHARE)
        return;
    client->arenas_ended = ended;
    mappings_lock();
    LIST_FOR_EACH (struct view, view, &client->live_views, link)
        if (!arena_exists(client, view->mapped_arena))
            view_retire(view);
    mappings_unlock();
}

void views_detach(hd_client *client)
{
    LIST_FOR_EACH (struct view, view, &client->live_views, link)
        detach(view);
}

static bool is_in_use(const struct mapping *mapping)
{
    LIST_FOR_EACH (struct view, view, &mapping->views, mapping_link)
        if (view->mapped_arena != 0)
            return true;
    return false;
}

/* Where only retired views are left of a mapping, nobody would notice its arena's end. */
void views_free(hd_client *client)
{
    mappings_lock();
    list_prepend_all(&client->retired_views, &client->live_views);
    list_prepend_all(&client->retired_views, &client->parked_views);
    LIST_FOR_EACH (struct view, view, &client->retired_views, link) {
        list_remove(&view->mapping_link);
        if (list_is_empty(&view->mapping->views))
            mapping_free(view->mapping);
        else if (!is_in_use(view->mapping))
            mapping_cover(view->mapping);
        VECTOR_FREE(&view->published_ids);
        free(view);
    }
    mappings_unlock();
}

/* Such a pin is about to be withdrawn, by a thread that may have stalled in the inline check. */
static bool has_pin_in_ended_arena(const hd_client *client)
{
    for (uint32_t block = 0; block < client->holds.top_block; block++) {
        for (uint32_t i = 0; i < HOLD_BLOCK_SLOTS; i++) {
            hd_handle pin = LOAD_RELAXED(holds_block(&client->holds, block)[i]);
            if (pin != HD_NULL && !hold_is_guard(pin) && arena_has_ended_under(client, pin))
                return true;
        }
    }
    return false;
}

/* Another client that has used the range may be idle, so its view is retired here. Its lock would
 * normally be taken before the ones that we hold, so it is only tried. */
static bool can_let_go(struct view *view, const hd_client *asker)
{
    hd_client *client = view->client;

    if (client != asker && pthread_mutex_trylock(&client->lock) != 0)
        return false;
    if (view->mapped_arena != 0)
        view_retire(view);

    bool can = !has_pin_in_ended_arena(client);
    if (client != asker)
        client_unlock(client);
    return can;
}

static bool can_all_let_go(const struct mapping *mapping, const hd_client *asker)
{
    LIST_FOR_EACH (struct view, view, &mapping->views, mapping_link)
        if (!can_let_go(view, asker))
            return false;
    return true;
}

static bool is_vacant(const struct mapping *mapping)
{
    return mapping->windows.is_zeroes && !mapping->is_parked;
}

enum need {
    NEED_NONE,
    NEED_FEWER_RANGES, /* many are waiting */
    NEED_ANY,          /* there is no address space for another */
};

/* A value arena's table ends after its last slot. In a shorter one, a thread that has stalled would
 * read past the end of the file. */
static bool is_ready(const struct view *view, uint64_t word_bytes, enum need need)
{
    bool has_waited = monotonic_ns() - view->retired_ns >= QUARANTINE_NS;
    bool is_shorter = view->values && word_bytes < view->mapping->windows.used_bytes[WINDOW_WORDS];

    if (is_shorter)
        return need == NEED_ANY || (need == NEED_FEWER_RANGES && has_waited);
    return need != NEED_NONE || has_waited;
}

static struct mapping *reuse(hd_client *client, struct arena_shape shape, uint64_t word_bytes,
                             enum need need)
{
    LIST_FOR_EACH (struct view, view, &client->retired_views, link) {
        struct arena_shape own = view->mapping->windows.shape;
        if (own.data_bytes == shape.data_bytes && own.slot_capacity == shape.slot_capacity &&
            own.holds_values == shape.holds_values && is_vacant(view->mapping) &&
            is_ready(view, word_bytes, need) && can_all_let_go(view->mapping, client))
            return view->mapping;
        if (need == NEED_NONE && monotonic_ns() - view->retired_ns < QUARANTINE_NS)
            break; /* the rest are younger still */
    }
    return NULL;
}

struct mapping *views_find_range(hd_client *client, struct arena_shape shape, int table_fd)
{
    uint32_t slots = 0;

    if (shape.holds_values && client->retired_count > 0)
        (void)!pread(table_fd, &slots, sizeof(slots), offsetof(struct table, slot_count));

    uint64_t word_bytes = round_up(slots * sizeof(uint64_t), system_page_bytes());
    struct mapping *mapping =
        reuse(client, shape, word_bytes,
              client->retired_count >= QUARANTINE_MAX_VIEWS ? NEED_FEWER_RANGES : NEED_NONE);
    if (!mapping)
        mapping = mapping_new(shape);
    return mapping ? mapping : reuse(client, shape, word_bytes, NEED_ANY);
}

uint64_t views_address_space(hd_client *client, bool for_values)
{
    DEFER_CANCELLATION;
    uint64_t bytes = address_space_measure().free_bytes;

    if (bytes == UINT64_MAX)
        return bytes;

    HOLD_LOCK(client);
    views_retire_ended(client);
    mappings_lock();
    LIST_FOR_EACH (struct view, view, &client->retired_views, link)
        if (view->values == for_values && is_vacant(view->mapping))
            bytes = max_u64(bytes, shape_bytes(view->mapping->windows.shape));
    mappings_unlock();
    return max_u64(bytes, 1);
}
