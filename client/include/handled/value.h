/* Values: trees and graphs that the daemon writes and every client reads in place.
 *
 * Create the arena with HD_ARENA_VALUES. A value lives while a name, a retain, a pin or a live
 * container reaches it. Values may move; their handles stay valid. Equal 64-bit numbers, plain
 * handles, strings and bytes (up to 8 MiB) are one value; containers are never merged. A wrong type
 * is -EINVAL, and hd_last_error() names the expected and the actual one. */
#ifndef HANDLED_VALUE_H
#define HANDLED_VALUE_H

#include "handled.h"

#include <string.h>

HD_BEGIN_DECLS

enum hd_type {
    HD_TYPE_INVALID, /* no such value, or a placeholder that is not filled yet */
    HD_TYPE_NULL,
    HD_TYPE_BOOL,
    HD_TYPE_INT,
    HD_TYPE_DOUBLE, /* or an integer beyond int64_t: see hd_view_digits() */
    HD_TYPE_HANDLE, /* a plain handle into a byte arena, which it does not keep alive */
    HD_TYPE_STRING, /* UTF-8; may contain NUL */
    HD_TYPE_BYTES,
    HD_TYPE_ARRAY,
    HD_TYPE_OBJECT, /* string keys, in insertion order */
};
HD_API const char *hd_type_name(enum hd_type type);

/* Past these, -ERANGE. */
#define HD_VALUE_TEXT_MAX_BYTES ((1U << 27) - 1)
#define HD_VALUE_KEY_MAX_BYTES (1U << 16)
#define HD_VALUE_MAX_LENGTH (1U << 24)
#define HD_VALUE_MAX_DEPTH (1U << 21)       /* of one builder's tree */
#define HD_VALUE_FILL_MAX_LENGTH (1U << 15) /* the length of a placeholder's source */

/* ---- Making values ----
 * These wait, and hand over one retain: hd_release() the value once something else reaches it.
 * Null and the booleans are immortal and need no request; releasing them does nothing. */

HD_API int hd_value_new_null(hd_client *client, hd_arena arena, hd_handle *out);
HD_API int hd_value_new_bool(hd_client *client, hd_arena arena, bool value, hd_handle *out);
HD_API int hd_value_new_int(hd_client *client, hd_arena arena, int64_t value, hd_handle *out);
HD_API int hd_value_new_double(hd_client *client, hd_arena arena, double value, hd_handle *out);
HD_API int hd_value_new_handle(hd_client *client, hd_arena arena, hd_handle value, hd_handle *out);
HD_API int hd_value_new_string(hd_client *client, hd_arena arena, const char *text, size_t length,
                               hd_handle *out);
HD_API int hd_value_new_bytes(hd_client *client, hd_arena arena, const void *bytes, size_t length,
                              hd_handle *out);
HD_API int hd_value_new_array(hd_client *client, hd_arena arena, hd_handle *out);
HD_API int hd_value_new_object(hd_client *client, hd_arena arena, hd_handle *out);
HD_API int hd_value_new_placeholder(hd_client *client, hd_arena arena, hd_handle *out);

/* A builder records one tree in private memory, in the order that JSON would spell it, and then
 * makes it in a few requests. In an object, a key comes before each value; of equal keys the last
 * value wins, in the first one's place. The first error sticks, so it is enough to check the
 * commit. One thread at a time. */
typedef struct hd_builder hd_builder;

HD_API int hd_builder_create(hd_builder **out);
HD_API void hd_builder_destroy(hd_builder *builder);
HD_API int hd_builder_null(hd_builder *builder);
HD_API int hd_builder_bool(hd_builder *builder, bool value);
HD_API int hd_builder_int(hd_builder *builder, int64_t value);
HD_API int hd_builder_double(hd_builder *builder, double value);
HD_API int hd_builder_handle(hd_builder *builder, hd_handle value);
HD_API int hd_builder_string(hd_builder *builder, const char *text, size_t length);
HD_API int hd_builder_bytes(hd_builder *builder, const void *bytes, size_t length);
HD_API int hd_builder_value(hd_builder *builder, hd_handle value); /* an existing, rooted one */
HD_API int hd_builder_begin_array(hd_builder *builder);
HD_API int hd_builder_begin_object(hd_builder *builder);
HD_API int hd_builder_key(hd_builder *builder, const char *key, size_t length);
HD_API int hd_builder_end(hd_builder *builder);

/* An integer of any length, in decimal: an optional '-', then digits with no leading zero. One that
 * fits int64_t becomes an ordinary HD_TYPE_INT. */
HD_API int hd_builder_digits(hd_builder *builder, const char *digits, size_t length);

/* All of the tree or nothing. The builder is unchanged, and may be committed again. */
HD_API int hd_builder_commit(const hd_builder *builder, hd_client *client, hd_arena arena,
                             hd_handle *out);

/* Makes the tree and binds the name to it, atomically: a reader that holds the old document keeps
 * it. The tree goes into the arena of what the name stands for, or else into a persistent arena of
 * that name, which is made if need be and ends when it is empty. */
HD_API int hd_builder_publish(const hd_builder *builder, hd_client *client, const char *name);

/* All zero is the default. `mode` and `group` are for the arena: one that is made gets them, and
 * one that exists must have them already, or the call is -EEXIST. */
struct hd_publish_options {
    size_t struct_size; /* 0, or sizeof this */
    const char *arena;  /* the value arena's name; it is made if need be, as above */
    uint32_t mode;      /* 0: 0600, or whatever the arena has */
    uint32_t has_group; /* 0: the caller's group, or whatever the arena has */
    uint64_t group;
};

/* Many documents can share one arena. `options` may be NULL. */
HD_API int hd_builder_publish_with(const hd_builder *builder, hd_client *client, const char *name,
                                   const struct hd_publish_options *options);

/* Adds one tree to the builder, and does nothing else with it. A negative result gives up. */
typedef int hd_tree_writer(void *context, hd_builder *builder);

/* As hd_builder_publish_with(), but a large tree is sent while `write` is still adding to it, which
 * is faster. If `write` fails, that is the result, and nothing changes. It is called a second time
 * if the daemon restarts or the arena ends meanwhile. It must not make values with this client, and
 * other threads that do so wait for it. */
HD_API int hd_publish_from(hd_client *client, const char *name,
                           const struct hd_publish_options *options, hd_tree_writer *write,
                           void *context);

/* ---- Changing documents ----
 * A document is a name that stands for a value, and a pointer is as in RFC 6901. These wait. Each
 * is all or nothing, loses no concurrent change, and gives the name's watches an event. Each is one
 * request, unless its tree is larger than about 64 KiB. -ENOENT: there is no such document, or a
 * pointer leads nowhere. */

/* Replaces what the pointer leads to, adds a missing last key, or with a last "-" appends. */
HD_API int hd_document_set(hd_client *client, const char *name, const char *pointer,
                           const hd_builder *value);
HD_API int hd_document_delete(hd_client *client, const char *name, const char *pointer);

/* Adds to an HD_TYPE_INT; a missing last key starts at 0. `out`, which may be NULL, gets the sum.
 * -ERANGE: it would not fit int64_t. */
HD_API int hd_document_increment(hd_client *client, const char *name, const char *pointer,
                                 int64_t by, int64_t *out);

/* RFC 6902: an array of operations. -EAGAIN: a "test" found another value. */
HD_API int hd_document_patch(hd_client *client, const char *name, const hd_builder *operations);

/* RFC 7396: objects are merged, null removes a member, and anything else replaces. */
HD_API int hd_document_merge(hd_client *client, const char *name, const hd_builder *patch);

/* ---- Changing values ----
 * These wait. Each change is atomic to readers. A child from another arena is -EINVAL, a missing
 * index -ERANGE, a missing key -ENOENT. Removing copies the container; the rest does not. */

HD_API int hd_value_append(hd_client *client, hd_handle array, hd_handle child);
HD_API int hd_value_set_at(hd_client *client, hd_handle array, size_t index, hd_handle child);
HD_API int hd_value_remove_at(hd_client *client, hd_handle array, size_t index);
HD_API int hd_value_set(hd_client *client, hd_handle object, const char *key, size_t key_length,
                        hd_handle child);
HD_API int hd_value_remove(hd_client *client, hd_handle object, const char *key, size_t key_length);

/* Makes the placeholder a shallow copy of `source`, once. This closes cycles. */
HD_API int hd_value_fill(hd_client *client, hd_handle placeholder, hd_handle source);

/* Collects cycles and compacts now, and waits for it. The daemon also does so by itself. */
HD_API int hd_collect(hd_client *client, hd_arena arena);

/* ---- Reading by handle ----
 * No request. A child's handle lives while its container holds it; pin or retain it for longer. */

HD_API int hd_value_type(hd_client *client, hd_handle value, enum hd_type *out);
HD_API int hd_value_bool(hd_client *client, hd_handle value, bool *out);
HD_API int hd_value_int(hd_client *client, hd_handle value, int64_t *out);
HD_API int hd_value_double(hd_client *client, hd_handle value, double *out);
HD_API int hd_value_handle(hd_client *client, hd_handle value, hd_handle *out);

/* Bytes of a string or of bytes, elements of an array, members of an object. */
HD_API int hd_value_length(hd_client *client, hd_handle value, size_t *out);

/* Copies part of a string or of bytes. */
HD_API int hd_value_read(hd_client *client, hd_handle value, size_t offset, void *buffer,
                         size_t length);
HD_API int hd_value_at(hd_client *client, hd_handle array, size_t index, hd_handle *out);
HD_API int hd_value_get(hd_client *client, hd_handle object, const char *key, size_t key_length,
                        hd_handle *out);
HD_API int hd_value_member(hd_client *client, hd_handle object, size_t index, hd_handle *key,
                           hd_handle *value);

/* ---- Printing and comparing: safe on cycles and at any depth ---- */

enum hd_format {
    HD_FORMAT_DISPLAY, /* for people */
    HD_FORMAT_DEBUG,   /* with types and handles */
};

#define HD_VALUE_FORMAT_MAX_BYTES (1U << 30) /* past it, -ERANGE */

/* One line, with control characters escaped. A container inside itself is "<cycle>". One that was
 * written before is "<shared>": in the debug form always, in the display form after the first MiB.
 * `*out` is NUL-terminated, and the caller's to free(). */
HD_API int hd_value_format(hd_client *client, hd_handle value, enum hd_format format, char **out);

/* Structural equality, also across arenas. The order of members does not count. Doubles compare by
 * their bits, and never equal an integer. */
HD_API int hd_value_equal(hd_client *client, hd_handle left, hd_handle right, bool *out);

/* ---- Reading by view: pointer speed, under a guard ----
 * While a guard is open, every view taken under it stays readable, whatever is changed, collected,
 * moved or destroyed. A view's length is fixed; each element is the one before or after a change.
 * A guard holds back all of the arena's garbage, so keep it short. It nests like a scope. */

typedef struct hd_guard { /* fields are private */
    const struct hd_lookup *lookup;
    const uint64_t *words;
    const char *cells;
    uintptr_t extra[5];
    hd_scope scope;
} hd_guard;

typedef struct hd_view { /* fields are private */
    const uint32_t *data;
    uint32_t head;
    uint32_t token;
} hd_view;

HD_API int hd_guard_open(hd_client *client, hd_arena arena, hd_guard *guard);

/* Opens a guard on the value's arena, and takes the value's view. */
HD_API int hd_guard_open_at(hd_client *client, hd_handle value, hd_guard *guard, hd_view *view);

/* Does nothing to a guard that is all zero, is closed, or failed to open. */
HD_API void hd_guard_close(hd_guard *guard);

/* Where there is no such value, the view has HD_TYPE_INVALID and length 0. */
HD_API hd_view hd_view_of(const hd_guard *guard, hd_handle value);
HD_API hd_view hd_view_get(const hd_guard *guard, hd_view object, const char *key, size_t length);

/* An array's element, or an object's value, by position; and an object's key. */
HD_API hd_view hd_view_at(const hd_guard *guard, hd_view container, size_t index);
HD_API hd_view hd_view_key(const hd_guard *guard, hd_view object, size_t index);

/* The value's own handle, which is stale if it has been collected; HD_NULL for no such value. */
HD_API hd_handle hd_view_to_handle(const hd_guard *guard, hd_view view);

/* On another type these give 0, false or NULL. */
HD_API enum hd_type hd_view_type(hd_view view);
HD_API size_t hd_view_length(hd_view view);
HD_API bool hd_view_bool(hd_view view);
HD_API int64_t hd_view_int(hd_view view);
HD_API double hd_view_double(hd_view view);
HD_API hd_handle hd_view_handle(hd_view view); /* what an HD_TYPE_HANDLE holds */
HD_API const char *hd_view_text(hd_view view); /* of a string or bytes; a NUL follows it */

/* An integer that does not fit int64_t has HD_TYPE_DOUBLE, and hd_view_double() gives the nearest
 * finite double. This gives its exact digits, after a '-' if it is negative, and NULL for any other
 * value. A NUL follows them. `length` may be NULL. */
HD_API const char *hd_view_digits(hd_view view, size_t *length);

/* ---- Reading one moment's state ---- */

typedef int hd_view_reader(void *context, const hd_guard *guard, hd_view value);

/* Calls `read` until one call has seen the arena as it was at a single moment, and returns that
 * call's result. An earlier call may have seen a mix of states, even a cycle that never existed;
 * its result is ignored, so each call must first discard what the one before has made. The guard
 * and its views last for the call.
 *
 * While nothing changes, that is one call and no request. Beside a busy writer it is a few of each,
 * and private copies of the containers that are read. No writer ever waits for it. */
HD_API int hd_value_snapshot(hd_client *client, hd_handle value, hd_view_reader *read,
                             void *context);

HD_END_DECLS

#include "value_inline.h"

#endif
