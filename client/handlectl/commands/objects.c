/* get, free and explain. */
#include "client/handlectl/commands.h"
#include "client/handlectl/describe.h"
#include "client/handlectl/payload.h"
#include "client/handlectl/resolve.h"

#include <handled/value.h>

static const char *const reasons[] = {
    [HD_STATE_LIVE] = NULL,
    [HD_STATE_NULL] = "it is the null handle, which stands for nothing",
    [HD_STATE_NEVER_ISSUED] = "it was never issued here; it is mistyped, or from another instance",
    [HD_STATE_FREED] = "its object has been freed",
    [HD_STATE_SLOT_REUSED] = "its object has been freed, and the slot reused for a newer one",
    [HD_STATE_ARENA_DESTROYED] = "its arena has been destroyed",
    [HD_STATE_FORBIDDEN] =
        "you may not read its arena; the owner can allow it with `handlectl chmod`",
};

static enum hd_state state_of(hd_handle handle)
{
    enum hd_state state;

    must(hd_explain(connection(), handle, &state));
    return state;
}

/* As must(), but it says why a handle is stale. */
static void must_resolve(int result, hd_handle handle)
{
    enum hd_state state = result == -ESTALE ? state_of(handle) : HD_STATE_LIVE;

    if (state != HD_STATE_LIVE)
        fail("handle " HANDLE_FORMAT " is stale: %s", handle, reasons[state]);
    must(result);
}

static void print_object(const struct object *object, const char *bytes, bool as_hex)
{
    size_t size = object->size;

    if (json_wanted) {
        json_open_object(NULL);
        record_print_fields(RECORD(FIELD(HANDLE, "handle", NULL, object->handle),
                                   FIELD(BYTES, "size", NULL, size),
                                   TEXT("type", NULL, object->type)));
        json_hex("hex", bytes, size);
        json_close();
    } else {
        payload_print(bytes, size, as_hex);
    }
}

static void print_value(const struct object *object, bool as_hex)
{
    AUTO_FREE char *text = NULL;

    if (as_hex)
        fail("handle " HANDLE_FORMAT " is a value, which has no bytes to dump; leave out --hex",
             object->handle);
    must(hd_value_format(connection(), object->handle, HD_FORMAT_DISPLAY, &text));
    if (json_wanted) {
        record_print(RECORD(FIELD(HANDLE, "handle", NULL, object->handle),
                            FIELD(BYTES, "size", NULL, object->size),
                            TEXT("type", NULL, object->type), TEXT("text", NULL, text)));
    } else {
        print_escaped(text, ESCAPE_DOCUMENT);
        print("\n");
    }
}

/* Retained, the bytes stay the object's own however slow the reader is, and whoever frees it. A
 * name that is given a new object meanwhile is followed. */
static const char *retain(const struct arguments *arguments, struct object *object)
{
    void *bytes;

    for (hd_handle handle, failed = HD_NULL;; failed = handle) {
        handle = resolve_handle(arguments, operand(arguments, 0));
        int r = object_inspect(handle, object);
        if (r == 0 && (object->flags & HD_OBJECT_FOREIGN))
            fail("handle " HANDLE_FORMAT
                 " is foreign: what it stands for is in its maker's private memory",
                 handle);
        if (r == 0 && (object->flags & HD_OBJECT_QUEUE))
            fail("handle " HANDLE_FORMAT " is a queue; `handlectl queue receive` takes a message",
                 handle);
        if (r == 0)
            r = hd_retain(connection(), handle, &bytes);
        if (r == 0)
            return bytes;
        if (r != -ESTALE || handle == failed)
            must_resolve(r, handle);
        free(object->type);
    }
}

void run_get(const struct arguments *arguments)
{
    struct object object;
    const char *bytes = retain(arguments, &object);

    if (object.flags & HD_OBJECT_VALUE)
        print_value(&object, arguments->options[OPTION_HEX]);
    else
        print_object(&object, bytes, arguments->options[OPTION_HEX]);
    free(object.type);
}

void run_free(const struct arguments *arguments)
{
    hd_handle handle = resolve_handle(arguments, operand(arguments, 0));
    hd_arena arena;

    /* To the library a second free is no error, but a person has probably got the wrong handle. */
    must_resolve(hd_arena_of(connection(), handle, &arena), handle);
    must(hd_free(connection(), handle));
    record_print(RECORD(FIELD(HANDLE, "handle", NULL, handle),
                        FIELD(ID, "arena", NULL, hd_arena_id(arena))));
}

/* A freed object's arena is known only through those who still pin it. */
static void survey(struct snapshot *snapshot, enum hd_state state, const struct object *object)
{
    if (state == HD_STATE_LIVE) {
        must(snapshot_add_arena(snapshot, object->arena));
        must(snapshot_add_names(snapshot));
    }
    if (state == HD_STATE_LIVE || state == HD_STATE_FREED || state == HD_STATE_ARENA_DESTROYED)
        must(snapshot_add_clients(snapshot, object->arena));
}

void run_explain(const struct arguments *arguments)
{
    AUTO_SNAPSHOT snapshot = {0};
    hd_handle handle = resolve_handle(arguments, operand(arguments, 0));
    struct object object;

    bool is_live = object_inspect(handle, &object) == 0;
    enum hd_state state = is_live ? HD_STATE_LIVE : state_of(handle);
    survey(&snapshot, state, &object);

    AUTO_FREE char *type = object.type;
    AUTO_FREE char *number = format_text(HANDLE_FORMAT, handle);
    AUTO_FREE char *owner = object.owner ? client_label(&snapshot, object.owner) : NULL;
    AUTO_FREE char *names = object_names(&snapshot, handle);
    AUTO_FREE char *holders = object_holders(&snapshot, handle);

    if (json_wanted)
        json_open_object(NULL);
    record_print_fields(
        RECORD(TEXT("handle", "handle", number),
               TEXT("state", "state", hd_state_name(state), .tone = is_live ? TONE_GOOD : TONE_BAD),
               TEXT("reason", "reason", reasons[state]),
               FIELD(COUNT, "generation", "generation", handle_generation(handle)),
               FIELD(COUNT, "segment", "segment", handle_id(handle)),
               FIELD(COUNT, "slot", "slot", handle_slot(handle)), ));
    if (is_live)
        record_print_fields(RECORD(
            FIELD(ID, "arena", "arena", hd_arena_id(object.arena)),
            TEXT("arena_name", "arena name", snapshot.arenas.items[0].name),
            TEXT("kind", "kind", object_kind(&object)), FIELD(BYTES, "size", "size", object.size),
            TEXT("type", "type", type), FIELD(ID, "owner", NULL, object.owner), ));
    record_print_fields(
        RECORD(TEXT(NULL, "owner", owner), TEXT(NULL, "names", names),
               TEXT(NULL, "held by", holders, .tone = tone_if(!is_live, TONE_WARNING))));
    if (json_wanted) {
        object_print_references(&snapshot, handle);
        json_close();
    }
}
