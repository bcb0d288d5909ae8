/* JSON in and out of value arenas. This is the companion library: pkg-config handled-json.
 *
 * A document is a name that stands for a value. A pointer is as in RFC 6901; "" is the whole.
 * Malformed text is -EINVAL, with line, column and cause in hd_last_error(), and changes nothing.
 */
#ifndef HANDLED_JSON_H
#define HANDLED_JSON_H

#include "value.h"

HD_BEGIN_DECLS

/* Of text in and out. Past these, -ERANGE. */
#define HD_JSON_MAX_BYTES (1U << 30)
#define HD_JSON_MAX_DEPTH 10000U

#define HD_JSON_PRETTY 0x1U  /* out: indented, one entry a line */
#define HD_JSON_LINES 0x2U   /* in and out: JSON Lines, which stands for an array of its values */
#define HD_JSON_RELAXED 0x4U /* in: comments and trailing commas; in and out: NaN and Infinity */
#define HD_JSON_RAW 0x8U     /* out: a value that is a string is written as it is, unquoted */

/* Adds the text's one value to the builder, which after a failure is only fit to be destroyed. The
 * text is UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Integers keep all of their
 * digits. -ERANGE also for any other number that is out of a double's range. */
HD_API int hd_json_parse(hd_builder *builder, const char *text, size_t length);
HD_API int hd_json_parse_with(hd_builder *builder, const char *text, size_t length, unsigned flags);

/* The flags that a file's extension implies: .jsonl, .ndjson or .jsonc. */
HD_API unsigned hd_json_flags_for_path(const char *path);

/* Writes one moment's state, as hd_value_snapshot() reads it. `*out` is NUL-terminated, has no
 * final newline, and is the caller's to free(). `length` may be NULL. -EINVAL: a cycle, or a value
 * that JSON cannot spell. A plain handle becomes a string. */
HD_API int hd_json_format(hd_client *client, hd_handle value, unsigned flags, char **out,
                          size_t *length);

/* Retains what the pointer leads to; hd_release() it. -ENOENT: it leads nowhere. */
HD_API int hd_json_find(hd_client *client, hd_handle root, const char *pointer, hd_handle *out);

/* ---- Documents. All of these wait. ---- */

/* Makes or atomically replaces the document, as hd_builder_publish() does. */
HD_API int hd_json_load(hd_client *client, const char *name, const char *text, size_t length);
HD_API int hd_json_load_with(hd_client *client, const char *name, const char *text, size_t length,
                             unsigned flags, const struct hd_publish_options *options);

/* As hd_json_format(). The pointer is followed at the same moment. */
HD_API int hd_json_get(hd_client *client, const char *name, const char *pointer, unsigned flags,
                       char **out, size_t *length);

/* Replaces what the pointer leads to, adds a missing last key, or with a last "-" appends. */
HD_API int hd_json_set(hd_client *client, const char *name, const char *pointer, const char *text,
                       size_t length);

/* These are the hd_document_* functions of value.h, with JSON text in place of a builder. */
HD_API int hd_json_patch(hd_client *client, const char *name, const char *text, size_t length);
HD_API int hd_json_merge(hd_client *client, const char *name, const char *text, size_t length);
HD_API int hd_json_delete(hd_client *client, const char *name, const char *pointer);
HD_API int hd_json_increment(hd_client *client, const char *name, const char *pointer, int64_t by,
                             int64_t *out);

HD_API int hd_json_drop(hd_client *client, const char *name);

HD_END_DECLS

#endif
