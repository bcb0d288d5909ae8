/* Documents as live state, beside LMDB and Redis: reading and changing one key among a million, and
 * a million small documents in one arena. */
#include "tests/bench/processes.h"

#include <handled/json.h>
#include <hiredis/hiredis.h>
#include <lmdb.h>
#include <stdio.h>
#include <string.h>

#define MANY 1000000U
#define FEW 1000U
#define KEY_BYTES 11U /* "key:" and seven digits */
#define READS 200000U
#define WRITES 3000U
#define ROUNDS 11U

/* The same keys, each with an integer, in one of the three. */
struct store {
    const char *name; /* of our document */
    uint32_t count;
    uint64_t state;
    hd_handle root;
};

static hd_client *client;
static redisContext *redis;
static MDB_env *lmdb;
static MDB_dbi table;

/* With a slash before it, so that it is a pointer too. It lasts until the next call. */
static char *spell_key(uint32_t number)
{
    static char pointer[] = "/key:0000000";

    for (size_t at = KEY_BYTES; at > strlen("key:"); at--, number /= 10)
        pointer[at] = (char)('0' + number % 10);
    return pointer + 1;
}

static char *any_key(struct store *store)
{
    return spell_key((uint32_t)(random_next(&store->state) % store->count));
}

static void fill_document(struct store *store)
{
    hd_builder *builder;

    MUST(hd_builder_create(&builder));
    hd_builder_begin_object(builder);
    for (uint32_t i = 0; i < store->count; i++) {
        hd_builder_key(builder, spell_key(i), KEY_BYTES);
        hd_builder_int(builder, i);
    }
    hd_builder_end(builder);
    MUST(hd_builder_publish(builder, client, store->name));
    hd_builder_destroy(builder);
    MUST(hd_name_retain(client, store->name, &store->root));
}

/* It never waits for a disk, as we do not. */
static void fill_lmdb(void)
{
    MDB_txn *transaction;

    INSIST(mdb_env_create(&lmdb) == 0 && mdb_env_set_mapsize(lmdb, GIB) == 0);
    INSIST(mdb_env_open(lmdb, scratch_path("lmdb"), MDB_NOSUBDIR | MDB_NOSYNC | MDB_WRITEMAP,
                        0600) == 0);
    INSIST(mdb_txn_begin(lmdb, NULL, 0, &transaction) == 0);
    INSIST(mdb_dbi_open(transaction, NULL, 0, &table) == 0);
    for (int64_t i = 0; i < MANY; i++)
        INSIST(mdb_put(transaction, table, &(MDB_val){KEY_BYTES, spell_key((uint32_t)i)},
                       &(MDB_val){sizeof(i), &i}, MDB_APPEND) == 0);
    INSIST(mdb_txn_commit(transaction) == 0);
}

static void take_reply(void *reply)
{
    INSIST(reply && ((redisReply *)reply)->type != REDIS_REPLY_ERROR);
    freeReplyObject(reply);
}

static void fill_redis(void)
{
    redis = redisConnectUnix(redis_start());
    INSIST(redis && redis->err == 0);
    for (uint32_t first = 0; first < MANY; first += FEW) {
        for (uint32_t i = first; i < first + FEW; i++)
            redisAppendCommand(redis, "SET %s %u", spell_key(i), i);
        for (uint32_t i = 0; i < FEW; i++) {
            void *reply = NULL;
            redisGetReply(redis, &reply);
            take_reply(reply);
        }
    }
}

static uint64_t read_ours(void *context)
{
    struct store *store = context;
    hd_guard guard;
    hd_view root;

    for (size_t i = 0; i < READS; i++) {
        MUST(hd_guard_open_at(client, store->root, &guard, &root));
        hd_view value = hd_view_get(&guard, root, any_key(store), KEY_BYTES);
        INSIST(hd_view_type(value) == HD_TYPE_INT);
        consume((uint64_t)hd_view_int(value));
        hd_guard_close(&guard);
    }
    return READS;
}

static int64_t get_from_lmdb(MDB_txn *transaction, MDB_val *key)
{
    MDB_val found;
    int64_t value;

    INSIST(mdb_get(transaction, table, key, &found) == 0);
    memcpy(&value, found.mv_data, sizeof(value));
    return value;
}

/* Each read has a transaction of its own, renewed, which is LMDB's quickest way. */
static uint64_t read_lmdb(void *store)
{
    MDB_txn *transaction;

    INSIST(mdb_txn_begin(lmdb, NULL, MDB_RDONLY, &transaction) == 0);
    for (size_t i = 0; i < READS; i++) {
        mdb_txn_reset(transaction);
        INSIST(mdb_txn_renew(transaction) == 0);
        consume((uint64_t)get_from_lmdb(transaction, &(MDB_val){KEY_BYTES, any_key(store)}));
    }
    mdb_txn_abort(transaction);
    return READS;
}

static uint64_t increment_ours(void *context)
{
    struct store *store = context;

    for (size_t i = 0; i < WRITES; i++)
        MUST(hd_json_increment(client, store->name, any_key(store) - 1, MANY, NULL));
    return WRITES;
}

static uint64_t set_ours(void *context)
{
    struct store *store = context;
    char text[24];

    for (size_t i = 0; i < WRITES; i++) {
        int length = snprintf(text, sizeof(text), "%u", (unsigned)(store->state >> 32));
        MUST(hd_json_set(client, store->name, any_key(store) - 1, text, (size_t)length));
    }
    return WRITES;
}

static uint64_t increment_redis(void *store)
{
    for (size_t i = 0; i < WRITES; i++)
        take_reply(redisCommand(redis, "INCRBY %s 1000000", any_key(store)));
    return WRITES;
}

static uint64_t set_redis(void *context)
{
    struct store *store = context;

    for (size_t i = 0; i < WRITES; i++) {
        unsigned value = (unsigned)(store->state >> 32);
        take_reply(redisCommand(redis, "SET %s %u", any_key(store), value));
    }
    return WRITES;
}

static uint64_t increment_lmdb(void *store)
{
    MDB_txn *transaction;

    for (size_t i = 0; i < WRITES; i++) {
        MDB_val key = {KEY_BYTES, any_key(store)};
        INSIST(mdb_txn_begin(lmdb, NULL, 0, &transaction) == 0);
        int64_t sum = get_from_lmdb(transaction, &key) + MANY;
        INSIST(mdb_put(transaction, table, &key, &(MDB_val){sizeof(sum), &sum}, 0) == 0);
        INSIST(mdb_txn_commit(transaction) == 0);
    }
    return WRITES;
}

static void race_keys(void)
{
    struct store many = {.name = "many", .count = MANY, .state = 1};
    struct store few = {.name = "few", .count = FEW, .state = 1};
    struct contender reads[] = {CONTENDER("", read_ours, &many),
                                CONTENDER("LMDB read", read_lmdb, &many)};
    struct contender writes[] = {
        CONTENDER("", increment_ours, &many),
        CONTENDER("among a thousand", increment_ours, &few),
        CONTENDER("Redis INCRBY", increment_redis, &many),
        CONTENDER("", set_ours, &many),
        CONTENDER("among a thousand", set_ours, &few),
        CONTENDER("Redis SET", set_redis, &many),
        CONTENDER("LMDB write", increment_lmdb, &many),
    };

    fill_document(&many);
    fill_document(&few);
    fill_lmdb();
    fill_redis();
    race(reads, COUNT_OF(reads), ROUNDS);
    report("a random key among a million, under its own guard", UNIT_NS, &reads[0].series,
           &reads[1].series, 0.6);
    race(writes, COUNT_OF(writes), ROUNDS);
    for (size_t i = 0; i < 6; i += 3) {
        const char *work = i == 0 ? "increment among a million keys" : "set among a million keys";
        report(work, UNIT_NS, &writes[i].series, &writes[i + 2].series, 0.6);
        report(work, UNIT_NS, &writes[i].series, &writes[6].series, NO_TARGET);
        report(work, UNIT_NS, &writes[i].series, &writes[i + 1].series, 2);
    }
}

void bench_live(void)
{
    struct daemon daemon = daemon_start(0, "auto");

    client = daemon_connect(&daemon);
    race_keys();
}

/* Returns the nanoseconds for each. */
static double publish_small(uint32_t first, uint32_t end, const char *arena)
{
    struct hd_publish_options options = {.arena = arena};
    uint64_t began = monotonic_ns();
    char text[64];

    for (uint32_t i = first; i < end; i++) {
        int length = snprintf(text, sizeof(text), "{\"id\":%u,\"name\":\"user %u\"}", i, i);
        MUST(hd_json_load_with(client, spell_key(i), text, (size_t)length, 0, &options));
    }
    return (double)(monotonic_ns() - began) / (end - first);
}

void bench_small_documents(void)
{
    struct daemon daemon = daemon_start(0, "auto");

    client = daemon_connect(&daemon);
    uint64_t before = daemon_bytes(&daemon);
    double first = publish_small(0, 10 * FEW, "all");
    publish_small(10 * FEW, MANY - 10 * FEW, "all");
    double last = publish_small(MANY - 10 * FEW, MANY, "all");
    uint64_t shared = daemon_bytes(&daemon);
    publish_small(MANY, MANY + 100, NULL);

    report_once("publish the last of a million documents in one arena", UNIT_NS, last, "the first",
                first, NO_TARGET);
    report_once("memory of each of them, with its name", UNIT_BYTES,
                (double)(shared - before) / MANY, "in an arena of its own",
                (double)(daemon_bytes(&daemon) - shared) / 100, NO_TARGET);
}
