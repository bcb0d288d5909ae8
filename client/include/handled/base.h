/* The types and macros that every other public header builds on. Include <handled/handled.h>. */
#ifndef HANDLED_BASE_H
#define HANDLED_BASE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define HD_VERSION "1.1.0"

#ifdef __cplusplus
#define HD_BEGIN_DECLS extern "C" {
#define HD_END_DECLS }
#else
#define HD_BEGIN_DECLS
#define HD_END_DECLS
#endif

#define HD_API __attribute__((visibility("default")))

/* [generation:32 | segment id:16 | slot:16]. A plain number: store it, print it, send it. No value
 * is issued twice in the life of an instance, and any value is safe to pass to any function. */
typedef uint64_t hd_handle;
#define HD_NULL UINT64_C(0)

/* A generational reference to an arena. `raw` may be sent to other processes; 0 is no arena. */
typedef struct hd_arena {
    uint64_t raw;
} hd_arena;

/* One connection. Any number of threads may use it at once. */
typedef struct hd_client hd_client;

/* The longest name of an arena or a handle, without the final NUL. */
#define HD_NAME_MAX_BYTES 255

#endif
