/* Typed handles, and what the compiler makes of the public headers. */
#include "tests/support/harness.h"

HD_HANDLE_TYPE(node_handle);
struct node {
    int value;
    node_handle next;
};
HD_HANDLE_FUNCTIONS(node_handle, struct node);

struct line {
    _Alignas(64) char text[64];
};
HD_DECLARE_HANDLE(line_handle, struct line);

static void sum_list(struct child *parent, void *context)
{
    hd_client *connection = must_connect();
    node_handle at = node_handle_from_raw(child_receive(parent));
    uint64_t sum = 0;

    (void)context;
    EXPECT(!line_handle_deref(connection, line_handle_from_raw(at.raw)));
    for (const struct node *node; (node = node_handle_deref(connection, at)); at = node->next)
        sum += node->value;
    child_send(parent, sum);
}

TEST(another_process_walks_a_typed_list_from_its_raw_head)
{
    struct child child = child_start(sum_list, NULL);
    hd_arena arena = must_create(client, NULL);
    node_handle head = {HD_NULL};

    for (int i = 1; i <= 100; i++) {
        node_handle next = head;
        OK(node_handle_alloc(client, arena, &head));
        *node_handle_deref(client, head) = (struct node){i, next};
    }
    child_send(&child, node_handle_to_raw(head));
    ck_assert_uint_eq(child_receive(&child), 5050);
    child_join(&child);

    OK(node_handle_free(client, head));
    ck_assert_ptr_null(node_handle_deref(client, head));
    FAILS(hd_last_code(), ESTALE);
}

TEST_WITH(the_wrong_type_or_arena_fails_at_run_time, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    line_handle line;
    HD_SCOPE(scope, client);

    OK(line_handle_alloc(client, arena, &line));
    struct line *bytes = line_handle_deref_in(client, arena, line);
    ck_assert(bytes && (uintptr_t)bytes % 64 == 0 &&
              bytes == line_handle_pin(client, &scope, line));

    ck_assert_ptr_null(node_handle_deref(client, node_handle_from_raw(line.raw)));
    FAILS(hd_last_code(), EINVAL);
    ERROR_SAYS("node_handle");
    ERROR_SAYS("line_handle");
    ck_assert_ptr_null(node_handle_pin(client, &scope, node_handle_from_raw(line.raw)));
    ck_assert_ptr_null(line_handle_deref_in(client, must_create(client, NULL), line));
    ERROR_SAYS("not in the arena");

    line.raw = must_alloc(client, arena, sizeof(struct line));
    ck_assert_ptr_null(line_handle_deref(client, line));
    ERROR_SAYS("untyped");

    /* As a program with an older, smaller struct would make it. */
    OK(hd_alloc_with(client, arena, 63, 1, &(struct hd_alloc_options){.type = "line_handle"},
                     &line.raw));
    ck_assert_ptr_null(line_handle_deref(client, line));
    ERROR_SAYS("needs 64");
}

static int alloc_as(hd_arena arena, const char *type, hd_handle *out)
{
    return hd_alloc_with(client, arena, 8, 1, &(struct hd_alloc_options){.type = type}, out);
}

TEST_WITH(type_tags_are_limited_in_length_and_number, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    char type[HD_TAG_MAX_BYTES + 2] = "";
    hd_handle handle;

    memset(type, 't', HD_TAG_MAX_BYTES + 1);
    FAILS(alloc_as(arena, type, &handle), EINVAL);
    OK(alloc_as(arena, type + 1, &handle));
    ck_assert(hd_deref_as(client, handle, type + 1, 8) &&
              !hd_deref_as(client, handle, type + 2, 8));

    for (int i = 1; i < 1023; i++) {
        snprintf(type, sizeof(type), "%d", i);
        EXPECT(alloc_as(arena, type, &handle) == 0 && hd_deref_as(client, handle, type, 8));
    }
    FAILS(alloc_as(arena, "one more", &handle), ENOSPC);
    OK(alloc_as(arena, "7", &handle));
}

/* ---- At compile time. These run in the top folder of the sources. ---- */

static const char *const compilers[] = {"gcc -std=c11 -x c", "g++ -std=c++17 -x c++"};

#define STRICTLY "-Wall -Wextra -pedantic -Wshadow -Wconversion -Werror -Iclient/include"

static struct outcome compile(const char *compiler, const char *statement)
{
    return shell("%s " STRICTLY " -O2 -S -o /dev/null - <<'END'\n"
                 "#include <handled/handled.h>\n"
                 "HD_DECLARE_HANDLE(apple, int);\n"
                 "HD_DECLARE_HANDLE(pear, int);\n"
                 "void eat(hd_client *c, hd_arena arena, apple a, pear p) {\n"
                 "    HD_AUTO_ARENA(scratch, c); HD_SCOPE(scope, c);\n"
                 "    (void)arena; (void)a; (void)p; %s;\n"
                 "}\nEND",
                 compiler, statement);
}

TEST_WITH(mixing_handle_types_is_a_compile_error, TEST_NO_DAEMON | TEST_ONCE)
{
    static const char *const mistakes[] = {
        "a = p",
        "apple_deref(c, p)",
        "apple_free(c, p.raw)",
        "hd_free(c, arena)",
        "hd_arena_destroy(c, a.raw)",
    };

    for (size_t i = 0; i < COUNT_OF(compilers); i++) {
        struct outcome right = compile(
            compilers[i], "a = apple_from_raw(pear_to_raw(p)); *apple_deref(c, a) = 1; "
                          "hd_pin(&scope, a.raw); hd_deref(c, a.raw); "
                          "hd_read(c, a.raw, 0, &p, sizeof(p)); hd_read(c, a.raw, 0, NULL, 0)");
        ck_assert_msg(right.status == 0, "%.2000s", right.err);
        for (size_t j = 0; j < COUNT_OF(mistakes); j++) {
            struct outcome wrong = compile(compilers[i], mistakes[j]);
            ck_assert_msg(wrong.status != 0 && !strstr(wrong.err, "-Werror"), "%s", mistakes[j]);
        }
    }
}

TEST_WITH(each_header_stands_alone_in_c11_and_cpp17, TEST_NO_DAEMON | TEST_ONCE)
{
    for (size_t i = 0; i < COUNT_OF(compilers); i++) {
        struct outcome outcome = shell(
            "for header in handled admin json names npk scope typed value; do "
            "echo \"#include <handled/$header.h>\" | %s " STRICTLY " -fsyntax-only - || exit; done",
            compilers[i]);
        ck_assert_msg(outcome.status == 0, "%.2000s", outcome.err);
    }
}
