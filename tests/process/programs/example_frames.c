/* docs/examples/frames.c, which checks each frame itself. */
#include "tests/support/holding.h"

TEST(consumers_come_go_and_crash_and_no_frame_leaks)
{
    struct outcome run = shell("%s/examples/frames", build_directory());

    ck_assert_msg(run.status == 0, "%s", run.err);
    ck_assert_str_eq(run.out, "consumers: 3 finished, 3 crashed with a frame pinned\n"
                              "frames in memory: 1 live, 0 held\n");
    await_sole_client();
    EVENTUALLY(status_info(client).arenas + status_info(client).names == 0);
}
