/* What a call finds when it begins, and how it looks afterwards. The harness's `client` sets it up
 * and looks at it. The `caller` makes the call, and the rival is a second client that interferes.
 */
#pragma once

#include "tests/support/queues.h"
#include "tests/support/values.h"

#define NAME "name"         /* stands for `scene.object` */
#define FREE_NAME "free"    /* stands for nothing */
#define DOCUMENT "document" /* is loaded if the call's row asks for that */
#define NEW_ARENA "new"     /* the name of an arena that the call may create */
#define SHARED_TEXT "equal" /* a string that both the caller and the rival make */

struct scene {
    hd_arena bytes, values;
    hd_handle object, other, bystander, rivals; /* in `bytes` */
    hd_handle root, array, members, placeholder,
        leaf;        /* in `values`; the root holds the next three */
    hd_handle queue; /* in `bytes`, if the call's row prepares one */
    hd_queue *end;   /* the caller's, or NULL */
};

extern struct scene scene;
extern hd_client *caller;

/* Says which trial this is, and how to replay it. */
extern char trial_text[256];

#define REQUIRE(condition, format, ...)                           \
    do {                                                          \
        if (!(condition))                                         \
            ck_abort_msg("%s: " format, trial_text, __VA_ARGS__); \
    } while (0)
#define MUST(call) REQUIRE((call) == 0, "%s: %s", #call, hd_last_error())

/* Looks again for a while, since the daemon does some work in the background. */
#define SOON(condition, ...)                                   \
    for (int tries_ = 0; !(condition); tries_++, usleep(1000)) \
    REQUIRE(tries_ < 3000, __VA_ARGS__)

enum part {
    PART_OBJECTS,
    PART_VALUES,
    PART_NAMES,
    PART_DOCUMENT,
    PART_NEW_ARENA,
    PARTS,
};

/* One part of the scene in words, which are the same whenever its state is. */
struct description {
    char text[160];
};
struct description scene_describe(enum part part);

void scene_open(bool has_document);

/* Removes what was meant to last. Then nothing may be left, although the caller is still there. */
void scene_close(void);

enum rival_action {
    RIVAL_ALLOCATES, /* an object and a value in the scene's arenas */
    RIVAL_RENAMES,
    RIVAL_OPENS, /* NEW_ARENA if it exists, and puts an object there */
    RIVAL_LOADS,
    RIVAL_DROPS,
    RIVAL_ACTIONS,
};

void rival_start(void);
void rival_stop(void);
void rival_act(enum rival_action action);

/* The rival checks that what it made is intact, and then removes it. */
void rival_finish(void);

/* What the action leaves of a part, or NULL if it does not change that. */
const char *rival_result(enum rival_action action, enum part part);
