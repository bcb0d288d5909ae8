/* Changing documents. The daemon does the work; this sends it the request and its tree. */
#include "client/lib/link/call.h"
#include "client/lib/values/guard.h"
#include "client/lib/values/slicer.h"

static int describe(Wire__Edit *edit, Wire__Edit__Kind kind, const char *name, const char *pointer)
{
    *edit = (Wire__Edit)WIRE__EDIT__INIT;
    edit->kind = kind;
    if (!pointer)
        return FAIL(EINVAL, "the pointer is NULL; \"\" is the whole document");
    edit->has_pointer = true;
    edit->pointer = string_to_wire(pointer);
    if (edit->pointer.len > POINTER_MAX_BYTES)
        return FAIL(ERANGE, "the pointer has %zu bytes, and the limit is %u", edit->pointer.len,
                    POINTER_MAX_BYTES);
    return name_to_wire(name, &edit->name);
}

static int find_arena(hd_client *client, const char *name, hd_arena *arena)
{
    struct attachment *attachment;
    hd_handle root;

    int r = hd_name_retain(client, name, &root);
    if (r == -ENOENT)
        return FAIL(ENOENT, "there is no document %s; load it first", QUOTED(text_of(name)));
    if (r < 0)
        return r;
    r = hd_arena_of(client, root, arena);
    if (r == 0)
        r = attachment_for_arena(client, arena->raw, &attachment);
    if (r == 0 && !attachment->values)
        r = FAIL(EINVAL, "the name %s stands for an object of bytes, not for a document",
                 QUOTED(text_of(name)));
    hd_release(client, root);
    return r;
}

/* -EXDEV: the document has moved to another arena meanwhile. */
static int send_large(hd_client *client, const char *name, Wire__Edit *edit, const hd_builder *tree)
{
    hd_arena arena = {0};
    hd_handle root;

    int r = find_arena(client, name, &arena);
    if (r < 0)
        return r;
    r = hd_builder_commit(tree, client, arena, &root);
    if (r < 0)
        return r == -ESTALE && arena_is_destroyed(client, arena.raw) ? -EXDEV : r;
    r = call_simple(client, request_on(root, REQUEST(EDIT, edit, edit)), NULL);
    hd_release(client, root);
    return r;
}

static int edit_with_tree(hd_client *client, Wire__Edit__Kind kind, const char *name,
                          const char *pointer, const hd_builder *tree)
{
    Wire__Edit edit;

    int r = builder_check_complete(tree);
    if (r == 0)
        r = describe(&edit, kind, name, pointer);
    if (r < 0)
        return r;
    if (tree_is_small(tree)) {
        Wire__Build whole = slice_of_small_tree(tree);
        edit.tree = &whole;
        return call_simple(client, REQUEST(EDIT, edit, &edit), NULL);
    }
    while ((r = send_large(client, name, &edit, tree)) == -EXDEV)
        continue;
    return r;
}

int hd_document_set(hd_client *client, const char *name, const char *pointer,
                    const hd_builder *value)
{
    return edit_with_tree(client, WIRE__EDIT__KIND__SET, name, pointer, value);
}

int hd_document_patch(hd_client *client, const char *name, const hd_builder *operations)
{
    return edit_with_tree(client, WIRE__EDIT__KIND__PATCH, name, "", operations);
}

int hd_document_merge(hd_client *client, const char *name, const hd_builder *patch)
{
    return edit_with_tree(client, WIRE__EDIT__KIND__MERGE, name, "", patch);
}

int hd_document_delete(hd_client *client, const char *name, const char *pointer)
{
    Wire__Edit edit;

    int r = describe(&edit, WIRE__EDIT__KIND__DELETE, name, pointer);
    return r < 0 ? r : call_simple(client, REQUEST(EDIT, edit, &edit), NULL);
}

int hd_document_increment(hd_client *client, const char *name, const char *pointer, int64_t by,
                          int64_t *out)
{
    Wire__Edit edit;
    uint64_t sum = 0;

    int r = describe(&edit, WIRE__EDIT__KIND__INCREMENT, name, pointer);
    edit.has_by = true;
    edit.by = by;
    if (r == 0)
        r = call_simple(client, REQUEST(EDIT, edit, &edit), &sum);
    if (out)
        *out = (int64_t)sum;
    return r;
}
