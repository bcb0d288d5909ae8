#include "daemon/arenas/state_pages.h"

#include "daemon/arenas/budget.h"

/* System pages, by number. */
struct page_range {
    uint64_t first, end;
};

static struct page_range pages_added(const struct core *core, uint64_t offset, uint64_t old_bytes,
                                     uint64_t new_bytes)
{
    uint64_t size = core->backing->system_page_bytes;

    if (new_bytes <= old_bytes)
        return (struct page_range){0, 0};
    return (struct page_range){(old_bytes > 0 ? round_up(offset + old_bytes, size) : offset) / size,
                               round_up(offset + new_bytes, size) / size};
}

static bool is_used(const struct core *core, uint64_t page)
{
    return map_find(&core->arenas->state_page_users, page + 1) != NULL;
}

/* Only the first and the last page of an array can be a neighbour's too. */
static struct page_range without_shared(const struct core *core, struct page_range pages)
{
    if (pages.first < pages.end && is_used(core, pages.first))
        pages.first++;
    if (pages.first < pages.end && is_used(core, pages.end - 1))
        pages.end--;
    return pages;
}

static uint64_t range_bytes(const struct core *core, struct page_range pages)
{
    return (pages.end - pages.first) * core->backing->system_page_bytes;
}

static void add_user(struct core *core, struct page_range pages)
{
    for (uint64_t page = pages.first; page < pages.end; page++)
        must_put(&core->arenas->state_page_users, page + 1)->number++;
}

int state_pages_extend(struct core *core, uint64_t offset, uint64_t old_bytes, uint64_t new_bytes)
{
    struct page_range pages = pages_added(core, offset, old_bytes, new_bytes);
    struct page_range missing = without_shared(core, pages);

    if (missing.first < missing.end) {
        int r = budget_reserve(core, NULL, &core->state_file,
                               missing.first * core->backing->system_page_bytes,
                               range_bytes(core, missing));
        if (r < 0)
            return r;
    }
    add_user(core, pages);
    return 0;
}

void state_pages_adopt(struct core *core, uint64_t offset, uint64_t bytes)
{
    struct page_range pages = pages_added(core, offset, 0, bytes);

    budget_charge(core, NULL, range_bytes(core, without_shared(core, pages)));
    add_user(core, pages);
}

void state_pages_release(struct core *core, uint64_t offset, uint64_t bytes)
{
    struct page_range pages = pages_added(core, offset, 0, bytes);

    for (uint64_t page = pages.first; page < pages.end; page++)
        if (--map_find(&core->arenas->state_page_users, page + 1)->number == 0)
            map_remove(&core->arenas->state_page_users, page + 1);
    budget_refund(core, NULL, range_bytes(core, without_shared(core, pages)));
}

void state_pages_trim(struct core *core, uint64_t offset, uint64_t bytes)
{
    struct page_range pages = pages_added(core, offset, 0, bytes);

    for (uint64_t page = pages.first; page < pages.end; page++) {
        struct page_range unused = {page, page};
        while (page < pages.end && !is_used(core, page))
            unused.end = ++page;
        if (unused.first < unused.end)
            core->backing->discard(core->backing, &core->state_file,
                                   unused.first * core->backing->system_page_bytes,
                                   range_bytes(core, unused));
    }
}
