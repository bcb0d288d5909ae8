/* The wire protocol as docs/protocol.md has it, and every way to get a frame wrong. */
#include "shm/shared.h"
#include "tests/support/raw.h"
#include "tests/support/witness.h"

#include <fcntl.h>
#include <linux/sockios.h>
#include <sys/ioctl.h>

static uint64_t raw_create(struct raw *raw)
{
    return raw_call(raw, 0, RAW(CREATE_ARENA, create_arena), 0)->handles[0];
}

static struct raw resume(Wire__Hello hello)
{
    struct raw raw = raw_connect();
    raw_send(&raw, 0, (Wire__Request){.body_case = WIRE__REQUEST__BODY_HELLO, .hello = &hello});
    return raw;
}

/* ---- The handshake ---- */

TEST(a_newer_client_is_told_which_version_to_speak)
{
    struct raw raw = raw_connect();
    const Wire__Welcome *welcome =
        raw_call(&raw, 0, RAW(HELLO, hello, .protocol = PROTOCOL_VERSION + 7), 0)->welcome;

    ck_assert_uint_eq(welcome->protocol, PROTOCOL_VERSION);
    ck_assert_uint_eq(welcome->layout, LAYOUT_VERSION);
    ck_assert_uint_eq(welcome->instance_id, hd_instance_id(client));
    ck_assert(raw.reply->descriptors == 2 && raw.descriptors.count == 2);
    ck_assert_int_eq(fcntl(raw.descriptors.fds[0], F_GETFL) & O_ACCMODE, O_RDONLY);
    ck_assert_int_eq(fcntl(raw.descriptors.fds[1], F_GETFL) & O_ACCMODE, O_RDWR);
    raw_close(&raw);
    EVENTUALLY(status_info(client).clients == 1);
}

TEST_WITH(the_manuals_first_frame_is_welcomed, TEST_ONCE)
{
    static const uint8_t frame[] = {0x06, 0, 0, 0, 0x08, 0x01, 0x1a, 0x02, 0x08, 0x01};
    struct raw raw = raw_connect();

    ck_assert(raw_write(raw.fd, frame, sizeof(frame), NULL));
    ck_assert(raw_receive(&raw)->id == 1 && raw.reply->welcome);
    raw_close(&raw);
}

TEST(an_unsupported_version_or_a_missing_hello_is_refused)
{
    struct raw raw = raw_connect();

    raw_send(&raw, 0, RAW(HELLO, hello, .protocol = 0));
    raw_expect_refusal(&raw, EPROTONOSUPPORT, "this daemon speaks version 1");
    raw = raw_connect();
    raw_send(&raw, 0, RAW_STATUS);
    raw_expect_refusal(&raw, EPROTO, "must be a Hello");
    ck_assert_uint_eq(status_info(client).clients, 1);
}

TEST(a_session_resumes_only_with_its_instance_and_secret)
{
    struct raw first = raw_open();
    uint64_t arena = raw_create(&first);
    Wire__Hello wrong[] = {first.resume, first.resume, first.resume};

    wrong[0].instance_id++;
    wrong[1].secret++;
    wrong[2].client = UINT32_MAX;
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        struct raw stranger = resume(wrong[i]);
        raw_expect_refusal(&stranger, i == 0 ? EIDRM : ECONNRESET, "connect anew");
    }
    raw_call(&first, 0, RAW_STATUS, 0);

    struct raw second = resume(first.resume);
    ck_assert_uint_eq(raw_receive(&second)->welcome->client, first.resume.client);
    ck_assert_uint_eq(second.descriptors.count, 0);
    ck_assert(!raw_receive(&first));
    ck_assert_uint_eq(arena_info(client, (hd_arena){arena}).creator, first.resume.client);
    raw_close(&first);
    raw_close(&second);
}

TEST(the_lock_keeps_a_session_that_has_no_socket)
{
    struct raw raw = raw_open();

    raw_create(&raw);
    shutdown(raw.fd, SHUT_WR);
    ck_assert(!raw_receive(&raw));
    witness_service();
    ck_assert_uint_eq(status_info(client).arenas, 1);
    raw_close(&raw);
    EVENTUALLY(status_info(client).arenas == 0);
}

/* ---- Requests ---- */

TEST(pipelined_requests_are_answered_in_order)
{
    struct raw raw = raw_open();
    uint64_t arena = raw_create(&raw);
    uint64_t first_id = raw.last_id + 1;
    byte_vector frames = {0};

    for (int i = 0; i < 500; i++) {
        raw_pack(&raw, &frames, arena, RAW(ALLOCATE, allocate, .size = 16, .count = 2));
        raw_pack(&raw, &frames, i % 50 ? 0 : arena, RAW(TRIM, trim)); /* fails, or takes turns */
    }
    ck_assert(raw_write(raw.fd, frames.items, frames.count, NULL));
    shutdown(raw.fd, SHUT_WR);
    for (uint64_t id = first_id; id <= raw.last_id; id++) {
        const Wire__Reply *reply = raw_receive(&raw);
        EXPECT(reply && reply->id == id && reply->n_handles == ((id - first_id) % 2 ? 0 : 2));
    }
    ck_assert(!raw_receive(&raw));
    ck_assert_uint_eq(arena_info(client, (hd_arena){arena}).objects, 1000);
    VECTOR_FREE(&frames);
    raw_close(&raw);
}

TEST_WITH(a_repeated_id_gets_the_recorded_reply, TEST_ONCE)
{
    struct raw raw = raw_open();
    uint64_t arena = raw_create(&raw);
    Wire__Request request = RAW(ALLOCATE, allocate, .size = 16, .count = 3);
    uint64_t handles[3];

    request.id = 1000;
    memcpy(handles, raw_call(&raw, arena, request, 0)->handles, sizeof(handles));
    raw_call(&raw, 0, RAW_STATUS, 0);
    ck_assert_mem_eq(raw_call(&raw, arena, request, 0)->handles, handles, sizeof(handles));
    ck_assert_uint_eq(arena_info(client, (hd_arena){arena}).objects, 3);
    raw_close(&raw);
}

TEST(an_unknown_request_is_refused_and_an_unknown_field_ignored)
{
    static const uint8_t unknown_body[] = {0x08, 5, 0xa2, 0x06, 0}; /* field 100 */
    static const uint8_t status_and_more[] = {0x08, 6, 0xea, 0x01, 0, 0xa0, 0x06, 1}; /* 29, 100 */
    struct raw raw = raw_open();

    raw_write_frame(&raw, unknown_body, sizeof(unknown_body));
    ck_assert(raw_receive(&raw)->id == 5 && raw.reply->error == EOPNOTSUPP);
    CONTAINS(raw_message(&raw), "unknown");
    raw_write_frame(&raw, status_and_more, sizeof(status_and_more));
    ck_assert(raw_receive(&raw)->id == 6 && raw.reply->status);
    raw_call(&raw, 0, RAW_HELLO, EOPNOTSUPP);
    raw_call(&raw, 0, RAW_STATUS, 0);
    raw_close(&raw);
}

TEST_WITH(arguments_that_the_library_would_never_send_get_an_error, TEST_ONCE)
{
    static uint64_t many[BATCH_MAX_HANDLES + 1];
    struct raw raw = raw_open();
    uint64_t arena = raw_create(&raw);
    const struct {
        uint64_t target;
        Wire__Request request;
        int error;
    } cases[] = {
        {arena, RAW(ALLOCATE, allocate, .size = UINT64_MAX, .count = 1), ENOSPC},
        {arena, RAW(ALLOCATE, allocate, .size = 1, .count = UINT32_MAX), ERANGE},
        {arena, RAW(ALLOCATE, allocate, .size = 32 * GIB, .count = BATCH_MAX_HANDLES), ENOSPC},
        {arena, RAW(ALLOCATE, allocate, .count = 1, .has_alignment = true, .alignment = 3), EINVAL},
        {arena - 1, RAW(ALLOCATE, allocate, .count = 1), ESTALE},
        {0, RAW(ALLOCATE, allocate, .count = 1), ESTALE},
        {UINT64_MAX, RAW(ATTACH, attach), ESTALE},
        {arena, RAW(CLONE, clone), ESTALE},
        {0, RAW(FREE, free, .n_handles = COUNT_OF(many), .handles = many), ERANGE},
        {0, RAW(FREE, free, .n_handles = 1, .handles = &arena), 0},
        {0, RAW(CREATE_ARENA, create_arena, .has_flags = true, .flags = UINT32_MAX), EINVAL},
        {0, RAW(CREATE_ARENA, create_arena, .has_max_bytes = true, .max_bytes = NEVER), ERANGE},
        {0, RAW(LOOKUP, lookup, .name = text_to_wire((struct text){"a\0b", 3})), EINVAL},
        {0, RAW(WATCH, watch, .id = 0, .has_name = true, .name = string_to_wire("a")), EINVAL},
        {arena, RAW(BUILD, build, .last = true), EINVAL},
        {0, RAW(LIST_ARENAS, list_arenas, .value = UINT64_MAX), 0},
        {0, RAW(LIST_HOLDS, list_holds, .value = 0x1ffffffff), 0},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        raw_call(&raw, cases[i].target, cases[i].request, cases[i].error);
        ck_assert((raw.reply->message.len > 0) == (cases[i].error != 0));
    }
    ck_assert_uint_eq(arena_info(client, (hd_arena){arena}).objects, 0);
    raw_close(&raw);
}

/* ---- Frames ---- */

static bool has_been_read(const struct raw *raw)
{
    int unread = 0;
    return ioctl(raw->fd, SIOCOUTQ, &unread) == 0 && unread == 0;
}

TEST(frames_may_come_a_byte_at_a_time)
{
    struct raw raw = raw_connect();
    byte_vector frames = {0};

    raw_pack(&raw, &frames, 0, RAW_HELLO);
    raw_pack(&raw, &frames, 0, RAW(CREATE_ARENA, create_arena));
    for (size_t i = 0; i < frames.count; i++) {
        ck_assert_uint_eq(status_info(client).arenas, 0);
        ck_assert(raw_write(raw.fd, &frames.items[i], 1, NULL));
        EVENTUALLY(has_been_read(&raw));
    }
    ck_assert(raw_receive(&raw)->welcome);
    ck_assert_uint_eq(raw_receive(&raw)->n_handles, 1);
    VECTOR_FREE(&frames);
    raw_close(&raw);
}

TEST(the_largest_frame_is_served_and_a_larger_one_ends_the_connection)
{
    static uint8_t name[FRAME_MAX_BYTES];
    const uint32_t lengths[] = {FRAME_MAX_BYTES + 1, INT32_MAX, UINT32_MAX};
    struct raw raw = raw_open();
    byte_vector frame = {0};

    raw_pack(&raw, &frame, 0, RAW(LOOKUP, lookup, .name = {FRAME_MAX_BYTES - 11, name}));
    ck_assert_uint_eq(frame.count, FRAME_HEADER_BYTES + FRAME_MAX_BYTES);
    ck_assert(raw_write(raw.fd, frame.items, frame.count, NULL));
    ck_assert_uint_eq(raw_receive(&raw)->error, EINVAL);
    VECTOR_FREE(&frame);
    raw_close(&raw);

    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        raw = i == 0 ? raw_connect() : raw_open();
        ck_assert(raw_write(raw.fd, &lengths[i], FRAME_HEADER_BYTES, NULL));
        raw_expect_refusal(&raw, EPROTO, "larger than the limit");
    }
    witness_service();
}

TEST(a_frame_that_is_cut_off_has_no_effect)
{
    struct raw raw = {0};
    byte_vector frame = {0};

    raw_pack(&raw, &frame, 0,
             RAW(CREATE_ARENA, create_arena, .has_flags = true, .flags = HD_ARENA_PERSISTENT));
    for (size_t length = 1; length < frame.count; length++) {
        raw = raw_open();
        ck_assert(raw_write(raw.fd, frame.items, length, NULL));
        shutdown(raw.fd, SHUT_WR);
        ck_assert(!raw_receive(&raw));
        raw_close(&raw);
    }
    ck_assert_uint_eq(witness_log_count("in the middle of a frame"), frame.count - 1);
    EVENTUALLY(status_info(client).clients == 1);
    ck_assert_uint_eq(status_info(client).arenas, 0);
    VECTOR_FREE(&frame);
}

static void expect_malformed(const void *payload, uint32_t count, const char *fault)
{
    struct raw raw = raw_open();
    int holds = raw.holds;

    /* The session ends too, though the lock is still held. */
    raw.holds = -1;
    raw_create(&raw);
    raw_write_frame(&raw, payload, count);
    raw_expect_refusal(&raw, EPROTO, fault);
    EVENTUALLY(status_info(client).clients == 1 && status_info(client).arenas == 0);
    close(holds);
}

TEST(a_malformed_frame_ends_that_connection_alone)
{
    static uint8_t many_fields[FRAME_MAX_BYTES - 1] = {0x08, 0x81, 0x01};

    expect_malformed("", 0, "not a Request");
    expect_malformed("GET / HTTP/1.1", 14, "not a Request");
    expect_malformed("\x08\x02\x52\x7f", 4, "not a Request"); /* a body longer than the frame */
    expect_malformed("\x08\x02\x52\x00", 4, "not a Request"); /* no required fields */
    expect_malformed("\x08\x00", 2, "its id is 0");
    expect_malformed("\x08\x80\x80\x80\x80\x80\x80\x40", 8, "48 bits");
    for (size_t at = 3; at < sizeof(many_fields); at += 3)
        memcpy(many_fields + at, (uint8_t[]){0xa0, 0x06, 1}, 3);
    expect_malformed(many_fields, sizeof(many_fields), "too many fields");
    witness_service();
}

/* Valid requests with a few bytes changed get past the decoder far more often than noise does. */
TEST(garbage_gets_a_reply_or_a_refusal)
{
    hd_handle bystander = witness_new(client, must_create(client, NULL), 64);
    struct raw raw = {.fd = -1};
    size_t served = 0;
    size_t refused = 0;

    srandom(1);
    for (int i = 0; i < 1000; i++) {
        byte_vector frame = {0};
        if (raw.fd < 0)
            raw = raw_open();
        raw_pack(&raw, &frame, (uint64_t)random() << 32 | 0xffff,
                 i % 2 ? RAW(ALLOCATE, allocate, .size = 64, .count = 2)
                       : RAW(BIND, bind, .name = string_to_wire("name")));
        for (long changes = 1 + random() % 3; changes > 0; changes--)
            frame.items[FRAME_HEADER_BYTES + random() % (frame.count - FRAME_HEADER_BYTES)] =
                (uint8_t)random();
        EXPECT(raw_write(raw.fd, frame.items, frame.count, NULL) && raw_receive(&raw));
        VECTOR_FREE(&frame);
        ++*(raw.reply->id == 0 ? &refused : &served);
        if (raw.reply->id == 0)
            raw_close(&raw);
    }
    raw_close(&raw);
    ck_assert(served > 100 && refused > 100);
    ck_assert(witness_is_intact(client, bystander));
}
