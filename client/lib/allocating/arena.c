/* Making, finding, changing and destroying arenas. */
#include "client/lib/allocating/arena.h"

#include "client/lib/allocating/free.h"
#include "client/lib/allocating/stock.h"
#include "client/lib/base/options.h"
#include "client/lib/link/call.h"
#include "client/lib/mapped/retire.h"
#include "client/lib/mapped/spares.h"

#include <handled/admin.h>

#define ARENA_OPTIONS_FIRST_SIZE 48U

/* Under `ulimit -v` the daemon fits default limits to the address space that is left. The arena is
 * then mapped at once, so that the next one is fitted to what is really left. */
static int create_arena(hd_client *client, Wire__CreateArena *create, hd_arena *out)
{
    struct spare_offer offer = {0};
    struct saved_error own;
    struct attachment *attachment;

    create->address_space = attachments_address_space(client, create->flags & HD_ARENA_VALUES);
    create->has_address_space = create->address_space != UINT64_MAX;
    if (!create->has_address_space && !(create->flags & HD_ARENA_VALUES))
        offer = spare_offer(client, create->max_bytes, create->max_objects);
    create->recycling_key = offer.key;
    create->has_recycling_key = offer.key != 0;
    create->recycle = offer.dead_arena;
    create->has_recycle = offer.dead_arena != 0;

    int r = call_simple(client, REQUEST(CREATE_ARENA, create_arena, create), &out->raw);
    spare_settle(client, offer, r == 0 ? out->raw : 0);
    if (r == 0 && create->has_address_space) {
        error_save(&own);
        attachment_for_arena(client, out->raw, &attachment);
        error_restore(&own);
    }
    return r;
}

static void ask_for_access(Wire__CreateArena *create, const struct hd_arena_options *options)
{
    create->has_mode = options->mode != 0;
    create->mode = options->mode;
    create->has_gid = (options->flags & HD_ARENA_SET_GROUP) != 0;
    create->gid = options->group;
}

int arena_create_for_document(hd_client *client, const struct hd_arena_options *options,
                              hd_arena *out)
{
    uint32_t flags = HD_ARENA_PERSISTENT | HD_ARENA_VALUES | HD_ARENA_UNTIL_EMPTY;
    Wire__CreateArena *create =
        MESSAGE(CreateArena, create_arena, .has_name = true, .name = string_to_wire(options->name),
                .has_flags = true, .flags = flags, .has_for_document = true, .for_document = true);

    ask_for_access(create, options);
    return create_arena(client, create, out);
}

int hd_arena_create(hd_client *client, const struct hd_arena_options *given, hd_arena *out)
{
    struct hd_arena_options options = {0};
    Wire__CreateArena create = WIRE__CREATE_ARENA__INIT;

    out->raw = 0;
    int r = options_copy(&options, sizeof(options), ARENA_OPTIONS_FIRST_SIZE, given);
    if (r == 0 && options.reserved != 0)
        r = FAIL(EINVAL, "the options' reserved field must be 0");
    if (r == 0 && options.name)
        r = name_to_wire(options.name, &create.name);
    if (r < 0)
        return r;

    create.has_name = options.name != NULL;
    create.has_max_bytes = create.has_max_objects = create.has_flags = true;
    create.max_bytes = options.max_bytes;
    create.max_objects = options.max_objects;
    create.flags = options.flags & ~HD_ARENA_SET_GROUP;
    ask_for_access(&create, &options);
    return create_arena(client, &create, out);
}

int hd_arena_open(hd_client *client, const char *name, hd_arena *out)
{
    Wire__Name message = WIRE__NAME__INIT;

    out->raw = 0;
    int r = name_to_wire(name, &message.name);
    return r < 0 ? r : call_simple(client, REQUEST(OPEN_ARENA, open_arena, &message), &out->raw);
}

int hd_arena_by_id(hd_client *client, uint32_t id, hd_arena *out)
{
    out->raw = id < SEGMENT_IDS ? directory_arena(directory_of(client), id) : 0;
    if (out->raw == 0)
        return FAIL(ENOENT, "no arena has the id %u; `handlectl list` shows them", id);
    return 0;
}

int hd_arena_destroy(hd_client *client, hd_arena arena)
{
    if (arena.raw == 0)
        return 0;
    return call_simple(client, request_on(arena.raw, REQUEST(DESTROY_ARENA, destroy_arena, EMPTY)),
                       NULL);
}

static int set_access(hd_client *client, hd_arena arena, uint32_t uid, uint32_t gid, uint32_t mode)
{
    Wire__Access *access = MESSAGE(Access, access, .has_uid = uid != HD_UNCHANGED, .uid = uid,
                                   .has_gid = gid != HD_UNCHANGED, .gid = gid,
                                   .has_mode = mode != HD_UNCHANGED, .mode = mode);
    return call_simple(client, request_on(arena.raw, REQUEST(SET_ACCESS, set_access, access)),
                       NULL);
}

int hd_arena_chmod(hd_client *client, hd_arena arena, uint32_t mode)
{
    return set_access(client, arena, HD_UNCHANGED, HD_UNCHANGED, mode);
}

int hd_arena_chown(hd_client *client, hd_arena arena, uint32_t uid, uint32_t gid)
{
    return set_access(client, arena, uid, gid, HD_UNCHANGED);
}

int hd_arena_trim(hd_client *client, hd_arena arena)
{
    stocks_give_back(client, arena.raw);
    frees_send_all(client);
    return call_simple(client, request_on(arena.raw, REQUEST(TRIM, trim, EMPTY)), NULL);
}
