/* Typed handles. Include <handled/handled.h>.
 *
 *     HD_DECLARE_HANDLE(node_handle, struct node);
 *
 * declares `node_handle`, which the compiler keeps apart from every other handle type, and:
 *
 *     int          node_handle_alloc(hd_client *, hd_arena, node_handle *out);
 *     struct node *node_handle_deref(hd_client *, node_handle);
 *     struct node *node_handle_deref_in(hd_client *, hd_arena, node_handle);
 *     struct node *node_handle_pin(hd_client *, hd_scope *, node_handle);
 *     int          node_handle_free(hd_client *, node_handle);
 *     node_handle  node_handle_from_raw(hd_handle);
 *     hd_handle    node_handle_to_raw(node_handle);
 *
 * The object is tagged with the handle type's name, here "node_handle", so programs that share it
 * must use the same one. An object with another tag, or too small, derefs to NULL. The C type may
 * be incomplete at HD_HANDLE_TYPE(), so that it can hold handles to its own kind; then follow its
 * definition with HD_HANDLE_FUNCTIONS(). */
#ifndef HANDLED_TYPED_H
#define HANDLED_TYPED_H

#include "handled.h"

/* The longest type tag, without the final NUL. */
#define HD_TAG_MAX_BYTES 127

#define HD_TYPED_FUNCTION static inline __attribute__((unused))

/* NOLINTBEGIN(bugprone-macro-parentheses): the arguments are types */
#define HD_HANDLE_TYPE(name) \
    typedef struct name {    \
        hd_handle raw;       \
    } name

/* The underscores keep clear of the caller's own globals and type names. */
#define HD_HANDLE_FUNCTIONS(name, type)                                                           \
    HD_TYPED_FUNCTION int name##_alloc(hd_client *client_, hd_arena arena_, name *out_)           \
    {                                                                                             \
        struct hd_alloc_options options_ = {sizeof(options_), #name, __alignof__(type), 0};       \
        return hd_alloc_with(client_, arena_, sizeof(type), 1, &options_, &out_->raw);            \
    }                                                                                             \
    HD_TYPED_FUNCTION type *name##_deref(hd_client *client_, name handle_)                        \
    {                                                                                             \
        static struct hd_type_check check_ = {#name, sizeof(type), 0};                            \
        return (type *)hd_deref_checked(client_, handle_.raw, &check_);                           \
    }                                                                                             \
    HD_TYPED_FUNCTION type *name##_deref_in(hd_client *client_, hd_arena arena_, name handle_)    \
    {                                                                                             \
        return hd_deref_in(client_, arena_, handle_.raw) ? name##_deref(client_, handle_) : NULL; \
    }                                                                                             \
    HD_TYPED_FUNCTION type *name##_pin(hd_client *client_, hd_scope *scope_, name handle_)        \
    {                                                                                             \
        return name##_deref(client_, handle_) ? (type *)hd_pin(scope_, handle_.raw) : NULL;       \
    }                                                                                             \
    HD_TYPED_FUNCTION int name##_free(hd_client *client_, name handle_)                           \
    {                                                                                             \
        return hd_free(client_, handle_.raw);                                                     \
    }                                                                                             \
    HD_TYPED_FUNCTION name name##_from_raw(hd_handle raw_)                                        \
    {                                                                                             \
        name handle_ = {raw_};                                                                    \
        return handle_;                                                                           \
    }                                                                                             \
    HD_TYPED_FUNCTION hd_handle name##_to_raw(name handle_)                                       \
    {                                                                                             \
        return handle_.raw;                                                                       \
    }                                                                                             \
    struct name
/* NOLINTEND(bugprone-macro-parentheses) */

#define HD_DECLARE_HANDLE(name, type) \
    HD_HANDLE_TYPE(name);             \
    HD_HANDLE_FUNCTIONS(name, type)

#endif
