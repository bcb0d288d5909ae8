/* Linked into a release's tests, between them and their harness. It drops the tests that $LEFT_OUT
 * names, each between spaces, and runs the others on one I/O backend only. */
#include "tests/support/harness.h"

typedef void registrar(const char *name, const char *file, int line, void (*body)(void), int flags);

registrar register_with_harness __asm__("__real_test_register");
registrar register_if_selected __asm__("__wrap_test_register");

void register_if_selected(const char *name, const char *file, int line, void (*body)(void),
                          int flags)
{
    const char *left_out = getenv("LEFT_OUT");
    char word[256];

    snprintf(word, sizeof(word), " %s ", name);
    if (!left_out || !strstr(left_out, word))
        register_with_harness(name, file, line, body, flags | TEST_ONCE);
}
