#include "client/lib/mapped/ends.h"

#include "shm/lookup.h"

struct shared_ends {
    char *pages; /* a struct lookup_ends, with a hole for each page that has moved */
    uint64_t moved[sizeof(struct lookup_ends) / PAGE_BYTES / 64]; /* a bit for each page */
};

static struct shared_ends *ends_of(const hd_client *client)
{
    return STATE_IN(struct shared_ends, client->shared_ends);
}

int ends_open(hd_client *client, struct pages holds_file)
{
    ends_of(client)->pages =
        pages_map(holds_file, NULL, sizeof(struct lookup_ends), PROT_NONE, LOOKUP_ENDS_OFFSET);
    return ends_are_shared(client) ? 0 : fail_to_map(errno, "the pages for pins", HOLDS_FILE_BYTES);
}

bool ends_are_shared(const hd_client *client)
{
    return ends_of(client)->pages != NULL;
}

/* Where the byte at this offset in `struct lookup_ends` belongs. */
static char *place_in_lookup(struct hd_lookup *lookup, size_t offset)
{
    size_t values = offsetof(struct lookup_ends, values);
    return offset < values ? (char *)lookup->ends + offset
                           : (char *)lookup->value_ends + (offset - values);
}

static bool has_moved(const struct shared_ends *ends, size_t offset)
{
    return ends->moved[offset / PAGE_BYTES / 64] >> offset / PAGE_BYTES % 64 & 1;
}

bool ends_share(hd_client *client, uint32_t id, bool values)
{
    struct shared_ends *ends = ends_of(client);
    size_t page = system_page_bytes();
    size_t offset = (values ? offsetof(struct lookup_ends, values) : 0) + id * sizeof(uint32_t);

    offset -= offset % page;
    if (!ends->pages || has_moved(ends, offset))
        return true;
    if (!pages_reserve(ends->pages + offset, page) ||
        mremap(ends->pages + offset, page, page, MREMAP_MAYMOVE | MREMAP_FIXED,
               place_in_lookup(&client->lookup, offset)) == MAP_FAILED)
        return false;
    ends->moved[offset / PAGE_BYTES / 64] |= (uint64_t)1 << offset / PAGE_BYTES % 64;
    return true;
}

/* Where a page has moved out, something else may have been mapped since. */
void ends_close(hd_client *client)
{
    struct shared_ends *ends = ends_of(client);
    size_t page = system_page_bytes();
    size_t from = 0;

    if (!ends->pages)
        return;
    for (size_t offset = 0; offset <= sizeof(struct lookup_ends); offset += page) {
        bool is_end = offset == sizeof(struct lookup_ends);
        if (!is_end && !has_moved(ends, offset))
            continue;
        if (from < offset)
            munmap(ends->pages + from, offset - from);
        if (!is_end)
            (void)mmap(place_in_lookup(&client->lookup, offset), page, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
        from = offset + page;
    }
    *ends = (struct shared_ends){0};
}
