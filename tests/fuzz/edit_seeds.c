/* The simulator's clients send no Edit, so the first inputs that change documents are spelled out
 * here. A tree is its ops as words: {N and [N open containers of N entries, =P:text remembers a
 * string at the place P, *P repeats it, and any other word is null, a number or a string. */
#include "tests/fuzz/edit_seeds.h"

#include "daemon/store/core.h"
#include "proto/build.h"
#include "shm/handle.h"
#include "shm/table.h"
#include "tests/fuzz/script.h"

#include <stdio.h>

#define NAME "doc"
#define DOCUMENT "{4 n 1 =7:list [3 1 2.5 [1 *7 inner {2 a null b/c text big 99999999999999999999"

struct edit_seed {
    Wire__Edit__Kind kind;
    const char *pointer, *tree;
};

#define PATCH(tree)                       \
    {                                     \
        WIRE__EDIT__KIND__PATCH, "", tree \
    }

static const struct edit_seed seeds[] = {
    PATCH("[2 {3 op add path /list/1 value {1 x 1 {3 op add path /list/- value [0"),
    PATCH("[2 {2 op remove path /list/0 {2 op remove path /inner/b~1c"),
    PATCH("[2 {3 op test path /n value 1.0 {3 op replace path /n value [1 2"),
    PATCH("[2 {3 op move from /inner path /list/0 {3 op copy from /list path /list/0/again"),
    PATCH("[2 {2 op remove path /n {3 op test path /big value 99999999999999999998"),
    {WIRE__EDIT__KIND__MERGE, "", "{3 n null inner {2 a {1 deep 1 b/c null list 0"},
    {WIRE__EDIT__KIND__SET, "/inner/new", "[2 =1:twice *1"},
    {WIRE__EDIT__KIND__SET, "", "[0"},
    {WIRE__EDIT__KIND__DELETE, "/list/1", NULL},
    {WIRE__EDIT__KIND__INCREMENT, "/n", NULL},
};
const size_t edit_seed_count = COUNT_OF(seeds);

struct spelled_tree {
    uint32_t ops[64];
    uint64_t numbers[64];
    uint8_t text[512];
    Wire__Build build;
};

static void add_op(struct spelled_tree *tree, uint32_t op, const void *operand)
{
    Wire__Build *build = &tree->build;

    tree->ops[build->n_ops++] = op;
    if (op_takes_number(op))
        memcpy(&tree->numbers[build->n_numbers++], operand, sizeof(uint64_t));
    memcpy(tree->text + build->text.len, operand, op_text_bytes(op));
    build->text.len += op_text_bytes(op);
}

static void add_word(struct spelled_tree *tree, const char *word)
{
    uint32_t length = (uint32_t)strlen(word);
    uint32_t number = (uint32_t)strtoul(word + 1, NULL, 10);

    if (*word == '{' || *word == '[')
        add_op(tree, op_make(*word == '{' ? CELL_OBJECT : CELL_ARRAY, number), "");
    else if (*word == '=')
        add_op(tree, op_make(BUILD_REMEMBER, number * REMEMBERED_LENGTHS + length - 3), word + 3);
    else if (*word == '*')
        add_op(tree, op_make(BUILD_REPEAT, number), "");
    else if (strcmp(word, "null") == 0)
        add_op(tree, op_make(CELL_NULL, 0), "");
    else if (*word < '0' || *word > '9')
        add_op(tree, op_make(CELL_STRING, length), word);
    else if (strchr(word, '.'))
        add_op(tree, op_make(CELL_DOUBLE, 0), &(double){strtod(word, NULL)});
    else if (length > 18)
        add_op(tree, op_make(BUILD_DIGITS, length), word);
    else
        add_op(tree, op_make(CELL_INT, 0), &(int64_t){strtoll(word, NULL, 10)});
}

/* It lasts until the next call. */
static Wire__Build *spell(const char *words)
{
    static struct spelled_tree tree;
    char copy[256];
    char *rest = copy;

    wire__build__init(&tree.build);
    tree.build.last = tree.build.has_text = true;
    tree.build.ops = tree.ops;
    tree.build.numbers = tree.numbers;
    tree.build.text.data = tree.text;
    snprintf(copy, sizeof(copy), "%s", words);
    while (rest)
        add_word(&tree, strsep(&rest, " "));
    return &tree.build;
}

/* The bodies are a union, so any one of them stands for all. */
static void add_request(byte_vector *script, enum step step, uint64_t target,
                        Wire__Request__BodyCase kind, void *body)
{
    Wire__Request request = WIRE__REQUEST__INIT;

    request.id = 1 + script->count;
    request.has_target = target != 0;
    request.target = target;
    request.body_case = kind;
    request.attach = body;
    script_add_request(script, step, 0, &request);
}

/* In a new instance, the first arena and its first value have known handles. */
static void add_document(byte_vector *script, uint32_t flags)
{
    uint64_t reference = handle_make(1, 1, SLOT_OF_ARENA);
    Wire__CreateArena create = WIRE__CREATE_ARENA__INIT;
    Wire__Bind bind = WIRE__BIND__INIT;
    Wire__Watch watch = WIRE__WATCH__INIT;
    Wire__History history = WIRE__HISTORY__INIT;

    create.has_flags = watch.has_name = watch.has_edits = watch.edits = true;
    create.flags = ARENA_VALUES | flags;
    bind.name = watch.name = string_to_wire(NAME);
    watch.id = history.id = 1;
    add_request(script, STEP_REQUEST, 0, WIRE__REQUEST__BODY_CREATE_ARENA, &create);
    add_request(script, STEP_REQUEST, reference, WIRE__REQUEST__BODY_BUILD, spell(DOCUMENT));
    add_request(script, STEP_REQUEST, handle_make(1, 1, IMMORTALS), WIRE__REQUEST__BODY_BIND,
                &bind);
    add_request(script, STEP_REQUEST, 0, WIRE__REQUEST__BODY_WATCH, &watch);
    add_request(script, STEP_REQUEST, reference, WIRE__REQUEST__BODY_HISTORY, &history);
}

/* Each edit comes twice: the second is only begun, and goes on beside whatever is added later. */
void edit_seed_write(byte_vector *script, size_t index)
{
    const struct edit_seed *seed = &seeds[index];
    Wire__Edit edit = WIRE__EDIT__INIT;

    add_document(script, index % 2 ? ARENA_COLLECT_ALWAYS : 0);
    edit.kind = seed->kind;
    edit.name = string_to_wire(NAME);
    edit.has_pointer = edit.has_by = true;
    edit.pointer = string_to_wire(seed->pointer);
    edit.by = 1;
    edit.tree = seed->tree ? spell(seed->tree) : NULL;
    add_request(script, STEP_REQUEST, 0, WIRE__REQUEST__BODY_EDIT, &edit);
    add_request(script, STEP_START, 0, WIRE__REQUEST__BODY_EDIT, &edit);
    script_add_step(script, STEP_WORK, 0, (struct operands){.place = 20, .manner = 8});
}
