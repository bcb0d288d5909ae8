/* Foreign handles: things in one process's private memory. */
#include "tests/support/holding.h"

#define COOKIE 0xfeedfacecafebeefU

static hd_arena arena;

static hd_handle make_foreign(hd_client *connection, uint64_t cookie)
{
    hd_handle handle;
    if (arena.raw == 0)
        arena = must_create(client, NULL);
    OK(hd_foreign_create(connection, arena, cookie, &handle));
    return handle;
}

static uint64_t cookie_of(hd_handle handle)
{
    uint64_t cookie;
    OK(hd_foreign_resolve(client, handle, &cookie));
    return cookie;
}

static uint64_t await_release(void)
{
    struct hd_event event;
    while ((event = await_event(client)).kind == HD_EVENT_MISSED)
        continue;
    ck_assert_uint_eq(event.kind, HD_EVENT_RELEASED);
    return event.cookie;
}

static void clone_and_wait(struct child *parent, void *context)
{
    hd_handle clone;
    uint64_t cookie = 0;

    OK(hd_clone(client, *(hd_handle *)context, &clone));
    EXPECT(hd_is_foreign(client, clone));
    FAILS(hd_foreign_resolve(client, *(hd_handle *)context, &cookie), EACCES);
    FAILS(hd_foreign_resolve(client, clone, &cookie), EACCES);
    ERROR_SAYS("only its maker");
    ck_assert_uint_eq(cookie, 0);
    child_send(parent, clone);
    child_receive(parent);
}

TEST_WITH(the_maker_resolves_any_cookie, TEST_ONCE)
{
    static const uint64_t cookies[] = {0, 1, COOKIE, COOKIE, UINT64_MAX};

    for (size_t i = 0; i < COUNT_OF(cookies); i++) {
        hd_handle handle = make_foreign(client, cookies[i]);
        ck_assert_uint_eq(cookie_of(handle), cookies[i]);
    }
}

TEST_WITH(a_foreign_handle_has_no_bytes_and_a_plain_one_no_cookie, TEST_ONCE)
{
    hd_handle foreign = make_foreign(client, COOKIE), plain = must_alloc(client, arena, 8);
    uint64_t word;
    HD_SCOPE(scope, client);

    EXPECT(hd_is_foreign(client, foreign) && !hd_is_foreign(client, plain));
    FAILS(hd_foreign_resolve(client, plain, &word), EINVAL);
    GIVES_NULL(hd_deref(client, foreign), EINVAL);
    ERROR_SAYS("is foreign");
    GIVES_NULL(hd_pin(&scope, foreign), EINVAL);
    FAILS(hd_retain(client, foreign, NULL), EINVAL);
    FAILS(hd_read(client, foreign, 0, &word, 1), EINVAL);

    OK(hd_free(client, foreign));
    EXPECT(!hd_is_foreign(client, foreign));
    FAILS(hd_foreign_resolve(client, foreign, &word), ESTALE);
}

TEST(the_maker_hears_when_the_last_reference_goes)
{
    hd_handle handle = make_foreign(client, COOKIE);
    struct child holder = child_start(clone_and_wait, &handle);
    hd_handle clone = child_receive(&holder);

    OK(hd_free(client, handle));
    OK(hd_free(client, handle));
    ck_assert_uint_eq(cookie_of(clone), COOKIE);

    /* Events keep their order, so this one shows that none came before it. */
    OK(hd_free(client, make_foreign(client, 1)));
    ck_assert_uint_eq(await_release(), 1);
    child_kill(&holder);
    ck_assert_uint_eq(await_release(), COOKIE);
}

TEST_WITH(destroying_the_arena_releases_the_cookie, TEST_ONCE)
{
    make_foreign(client, COOKIE);
    destroy_elsewhere(arena);
    ck_assert_uint_eq(await_release(), COOKIE);
}

static void make_and_wait(struct child *parent, void *unused)
{
    (void)unused;
    child_send(parent, make_foreign(client, COOKIE));
    child_receive(parent);
}

TEST(every_copy_goes_stale_when_the_maker_dies)
{
    arena = must_create(client, NULL);
    struct child maker = child_start(make_and_wait, NULL);
    hd_handle copies[3] = {child_receive(&maker)};

    OK(hd_clone(client, copies[0], &copies[1]));
    OK(hd_clone(client, copies[0], &copies[2]));
    OK(hd_adopt(client, copies[0]));
    OK(hd_name_bind(client, "callback", copies[2]));
    OK(hd_watch_handle(client, copies[1], NULL));
    child_kill(&maker);

    ck_assert_uint_eq(await_event(client).handle, copies[1]);
    await_sole_client();
    for (size_t i = 0; i < COUNT_OF(copies); i++)
        EXPECT(!handle_is_live(copies[i]));
    FAILS(hd_name_lookup(client, "callback", &copies[0]), ENOENT);
}

TEST(a_restart_loses_neither_cookies_nor_releases)
{
    hd_handle kept = make_foreign(client, COOKIE);

    ck_assert_uint_eq(cookie_of(kept), COOKIE);
    free_elsewhere(make_foreign(client, 1));
    daemon_kill(&test_daemon);
    ck_assert_uint_eq(cookie_of(kept), COOKIE);
    daemon_start(&test_daemon);
    ck_assert_uint_eq(await_release(), 1);
    free_elsewhere(kept);
    ck_assert_uint_eq(await_release(), COOKIE);
}

TEST_WITH(each_cookie_is_released_once_even_when_the_queue_overflows, TEST_ONCE)
{
    static hd_handle handles[1500];
    static bool released[COUNT_OF(handles)];
    struct hd_event event;

    for (size_t i = 0; i < COUNT_OF(handles); i++)
        handles[i] = make_foreign(client, i);
    OK(hd_free_many(client, handles, COUNT_OF(handles)));
    for (size_t i = 0; i < COUNT_OF(handles); i++) {
        uint64_t cookie = await_release();
        EXPECT(cookie < COUNT_OF(handles) && !released[cookie]);
        released[cookie] = true;
    }
    FAILS(hd_event_next(client, &event), EAGAIN);
}
