/* Today's handlectl loads integers beyond 64 bits, which the first release cannot store. A program
 * that was built for that release must see each as the nearest finite double. */
#include "tests/support/values.h"

#include <float.h>
#include <handled/json.h>

static const double nearest[] = {0x1p63, 0x1p64, -0x1p63, 1e30, DBL_MAX, -DBL_MAX};

static hd_handle load_integers(void)
{
    hd_handle root;
    struct outcome load = shell("printf '[9223372036854775808, 18446744073709551615, "
                                "-9223372036854775809, 1%%030d, 1%%0400d, -1%%070000d]' 1 0 0 | "
                                "\"$TODAYS_HANDLECTL\" json load doc -");

    ck_assert_msg(load.status == 0, "%s", load.err);
    OK(hd_name_retain(client, "doc", &root));
    ck_assert_uint_eq(length_of(root), COUNT_OF(nearest));
    return root;
}

TEST_WITH(a_big_integer_reads_as_the_nearest_double, TEST_ONCE)
{
    hd_handle root = load_integers();
    hd_guard guard;
    hd_view array;

    OK(hd_guard_open_at(client, root, &guard, &array));
    for (size_t i = 0; i < COUNT_OF(nearest); i++) {
        hd_view view = hd_view_at(&guard, array, i);
        enum hd_type type;
        double number;

        OK(hd_value_type(client, element_of(root, i), &type));
        OK(hd_value_double(client, element_of(root, i), &number));
        EXPECT(type == HD_TYPE_DOUBLE && number == nearest[i]);
        FAILS(hd_value_int(client, element_of(root, i), &(int64_t){0}), EINVAL);

        EXPECT(hd_view_type(view) == HD_TYPE_DOUBLE && hd_view_double(view) == nearest[i]);
        EXPECT(hd_view_length(view) == 0 && hd_view_int(view) == 0 && !hd_view_text(view));
    }
    hd_guard_close(&guard);
}

/* The release's library writes the double, and today's the digits. */
TEST_WITH(a_big_integer_is_written_as_a_number, TEST_ONCE)
{
    char *text;

    CONTAINS(displayed(load_integers()), "[9");
    OK(hd_json_get(client, "doc", "/1", 0, &text, NULL));
    EXPECT(strtod(text, NULL) == nearest[1]);
    free(text);
    EXPECT(strtod(shell("handlectl json get doc /2").out, NULL) == nearest[2]);
}
