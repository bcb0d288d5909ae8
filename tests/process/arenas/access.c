/* Who may do what, with real user ids. The daemon runs as a user of its own. */
#include "tests/support/harness.h"
#include "tests/support/observer.h"
#include "tests/support/raw.h"

#include <fcntl.h>
#include <glob.h>
#include <handled/value.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#define AS_USERS (TEST_ROOT | TEST_NO_DAEMON)
#define GROUPS(...) ((const gid_t[]){__VA_ARGS__, 0})

enum {
    DAEMON = 61000,
    OWNER,
    SOMEBODY,
    TEAM = 62000,
    OTHER_TEAM,
};

enum level {
    NOTHING,
    READ,
    WRITE,
    OWN,
    ADMINISTER,
};

struct role {
    const char *name;
    enum level level;
    uid_t uid;
    gid_t groups[4];
    uint32_t mode;  /* of the arenas, which are OWNER's and TEAM's */
    uint32_t flags; /* of the connection */
};

static const struct role roles[] = {
    {"the owner", OWN, OWNER, {OWNER, TEAM}, 0600, 0},
    {"a writer by supplementary group", WRITE, SOMEBODY, {SOMEBODY, OTHER_TEAM, TEAM}, 0660, 0},
    {"a writer by primary group", WRITE, SOMEBODY, {TEAM}, 0660, 0},
    {"a reader by group", READ, SOMEBODY, {SOMEBODY, TEAM}, 0640, 0},
    {"a reader as anybody", READ, SOMEBODY, {SOMEBODY}, 0664, 0},
    {"the owner, read-only", READ, OWNER, {OWNER, TEAM}, 0600, HD_CONNECT_READ_ONLY},
    {"another user", NOTHING, SOMEBODY, {SOMEBODY, OTHER_TEAM}, 0660, 0},
    {"a member of an excluded group", NOTHING, SOMEBODY, {SOMEBODY, TEAM}, 0606, 0},
    {"a user with only the write bit", NOTHING, SOMEBODY, {SOMEBODY}, 0602, 0},
    {"root", ADMINISTER, 0, {SOMEBODY}, 0600, 0},
    {"the daemon's user", ADMINISTER, DAEMON, {DAEMON}, 0600, 0},
};

/* Identity is fixed on connecting, so a child holds one connection as root and one in its role. */
static hd_client *root, *user;
static const struct role *role;

/* A demoted user has mapped the arenas while it could, so the library sends what it would refuse
 * itself, and the refusal is the daemon's. */
static bool demoted;

static hd_arena bytes, values;
static hd_handle object, array;

static void become_daemon_user(void)
{
    become_user(DAEMON, GROUPS(DAEMON));
}

static void start(void)
{
    test_daemon.before_exec = become_daemon_user;
    test_start();
}

static void take_role(const struct role *given)
{
    role = given;
    root = must_connect();
    become_user(role->uid, role->groups);
    OK(hd_connect_with(&(struct hd_connect_options){.flags = role->flags}, &user));
}

static void run_as(const struct role *given, void (*body)(struct child *parent, void *role))
{
    struct child child = child_start(body, (void *)given);
    child_join(&child);
}

static hd_arena make_arena(const char *name, uint32_t flags)
{
    hd_arena arena =
        must_create(root, &(struct hd_arena_options){.name = name, .flags = flags, .mode = 0666});
    OK(hd_arena_chown(root, arena, OWNER, TEAM));
    return arena;
}

static void set_up(void)
{
    bytes = make_arena("secret bytes", 0);
    values = make_arena("secret values", HD_ARENA_VALUES);
    object = witness_new(root, bytes, 64);
    OK(hd_value_new_array(root, values, &array));
    OK(hd_name_bind(root, "secret name", object));
    OK(hd_retain(root, object, NULL));
    if (demoted)
        EXPECT(hd_deref(user, object) && hd_value_type(user, array, &(enum hd_type){0}) == 0);
    OK(hd_arena_chmod(root, bytes, role->mode));
    OK(hd_arena_chmod(root, values, role->mode));
}

static void expect_nothing_changed(void)
{
    struct hd_arena_info info = arena_info(root, bytes);
    hd_handle named;
    size_t length;

    EXPECT(info.objects == 1 && info.stock_objects == 0 && witness_is_intact(root, object));
    EXPECT(info.mode == role->mode && info.uid == OWNER && info.gid == TEAM);
    EXPECT(hd_name_lookup(root, "secret name", &named) == 0 && named == object);
    EXPECT(hd_value_length(root, array, &length) == 0 && length == 0);
}

static void judge(const char *call, enum level needed, int refusal, int result)
{
    int expected = role->level >= needed ? 0 : -refusal;

    if (result != expected)
        ck_abort_msg("%s gave %d, not %d, to %s%s: %s", call, result, expected, role->name,
                     demoted ? ", demoted" : "", hd_last_error());
    if (result < 0 && role->level == NOTHING && !strstr(call, "secret"))
        EXPECT(!strstr(hd_last_error(), "secret"));
    if (result < 0)
        expect_nothing_changed();
    OK(hd_release(root, object));
    OK(hd_release(root, array));
    OK(hd_arena_destroy(root, bytes));
    OK(hd_arena_destroy(root, values));
}

#define NEEDS(level, refusal, call) (set_up(), judge(#call, level, refusal, call))

/* The visitors end their walk with FOUND, which listed() turns into a result. */
#define FOUND 1

static int listed(int result)
{
    return result == FOUND ? 0 : result < 0 ? result : hd_fail(-ENOENT, "not listed");
}

static int find_arena(void *context, const struct hd_arena_info *info)
{
    (void)context;
    return info->arena.raw == bytes.raw;
}

static int find_name(void *context, const char *name, hd_handle handle)
{
    (void)context, (void)name;
    return handle == object;
}

static int find_hold(void *context, const struct hd_hold_info *info)
{
    (void)context;
    return info->handle == object;
}

static int find_root(void *context, const struct hd_client_info *info)
{
    (void)context;
    return info->uid == 0;
}

static int find_metrics(void *context, const struct hd_request_metrics *metrics)
{
    (void)context;
    return metrics->count > 0;
}

static int find_problem(void *context, const char *problem)
{
    (void)context, (void)problem;
    return FOUND;
}

static int allocate_until_there_is_stock(void)
{
    hd_handle handle;
    int r = 0;

    for (int i = 0; i < 5; i++)
        r = hd_alloc(user, bytes, 8, &handle);
    return r;
}

static int free_later_and_flush(void)
{
    OK(hd_free_later(user, object));
    return hd_flush(user);
}

/* The doorbell has rung by the time that the daemon answers another request. */
static int hear_of_a_change(void)
{
    struct hd_event event;
    uint64_t watch;
    int r;

    OK(hd_watch_name(user, "secret name", &watch));
    OK(hd_name_unbind(root, "secret name", NULL));
    OK(hd_name_bind(root, "secret name", object));
    status_info(user);
    while ((r = hd_event_next(user, &event)) == 0 && event.watch != watch)
        continue;
    OK(hd_unwatch(user, watch));
    return r;
}

/* Anybody may send these, and they reach only the sender's own session. */
static int speak_for_another_client(void)
{
    struct raw raw = raw_open();
    uint64_t serials[] = {1, 2};
    hd_handle foreign;

    OK(hd_foreign_create(root, bytes, 7, &foreign));
    raw_call(&raw, 0, RAW(CHECK_FOREIGN, check_foreign, .n_handles = 2, .handles = serials), 0);
    EXPECT(raw.reply->n_handles == COUNT_OF(serials));
    raw_call(&raw, array, RAW(RELEASED, released), 0);
    raw_close(&raw);
    OK(hd_collect(root, values));
    return hd_value_length(root, array, &(size_t){0});
}

static void try_local_reads(void)
{
    hd_handle handle = HD_NULL;
    char byte;

    NEEDS(READ, EACCES, hd_deref(user, object) ? 0 : hd_last_code());
    NEEDS(READ, EACCES, hd_read(user, object, 0, &byte, 1));
    NEEDS(READ, EACCES, hd_size(user, object, &(size_t){0}));
    NEEDS(READ, EACCES, hd_arena_next(user, bytes, &handle));
    NEEDS(READ, EACCES, hd_retain(user, object, NULL) ?: hd_release(user, object));
    NEEDS(READ, EACCES, hd_value_length(user, array, &(size_t){0}));
    NEEDS(WRITE, EACCES, hd_writable(user, object));
}

static void try_questions(void)
{
    hd_handle handle;

    NEEDS(READ, EACCES, hd_arena_open(user, "secret bytes", &(hd_arena){0}));
    NEEDS(READ, ENOENT, hd_name_lookup(user, "secret name", &handle));
    NEEDS(READ, ETIMEDOUT, hd_name_wait(user, "secret name", role->level ? 9000 : 5, &handle));
    NEEDS(READ, EACCES, hd_watch_handle(user, object, NULL));
    NEEDS(READ, EAGAIN, hear_of_a_change());
    NEEDS(NOTHING, 0, speak_for_another_client());
    NEEDS(READ, EACCES, listed(hd_arena_inspect(user, bytes, find_arena, NULL)));
    NEEDS(READ, ENOENT, listed(hd_arena_list(user, find_arena, NULL)));
    NEEDS(READ, ENOENT, listed(hd_name_list(user, find_name, NULL)));
    NEEDS(READ, ENOENT, listed(hd_hold_list(user, (hd_arena){0}, find_hold, NULL)));
    NEEDS(READ, EACCES, listed(hd_hold_list(user, bytes, find_hold, NULL)));
    NEEDS(NOTHING, 0, listed(hd_metrics(user, find_metrics, NULL)));
    NEEDS(NOTHING, 0, status_info(user).arenas == 2 ? 0 : -1);
    NEEDS(ADMINISTER, ENOENT, listed(hd_client_list(user, find_root, NULL)));
    NEEDS(ADMINISTER, EACCES, hd_check(user, find_problem, NULL));
}

static void try_changes(void)
{
    int hidden = role->level == NOTHING ? ENOENT : EACCES;
    hd_handle out[2];

    NEEDS(WRITE, EACCES, hd_alloc_many(user, bytes, 8, 2, out));
    NEEDS(WRITE, EACCES, allocate_until_there_is_stock());
    NEEDS(WRITE, EACCES, hd_free(user, object));
    NEEDS(WRITE, EACCES, free_later_and_flush());
    NEEDS(WRITE, EACCES, hd_clone(user, object, out));
    NEEDS(WRITE, EACCES, hd_adopt(user, object));
    NEEDS(WRITE, EACCES, hd_disown(user, object));
    NEEDS(WRITE, EACCES, hd_foreign_create(user, bytes, 1, out));
    NEEDS(WRITE, EACCES, hd_name_bind(user, "alias", object));
    NEEDS(WRITE, EACCES, hd_name_set(user, "secret name", array, NULL));
    NEEDS(WRITE, hidden, hd_name_unbind(user, "secret name", NULL));
    NEEDS(WRITE, EACCES, hd_value_new_int(user, values, 7, out) ?: hd_release(user, out[0]));
    NEEDS(WRITE, EACCES, hd_value_append(user, array, array));
    NEEDS(WRITE, EACCES, hd_collect(user, values));
    NEEDS(WRITE, EACCES, hd_arena_trim(user, bytes));
    NEEDS(WRITE, EACCES, hd_arena_destroy(user, bytes));
    NEEDS(OWN, EACCES, hd_arena_chmod(user, bytes, 0666));
    NEEDS(OWN, EACCES, hd_arena_chown(user, bytes, HD_UNCHANGED, role->groups[0]));
    NEEDS(ADMINISTER, EACCES, hd_arena_chown(user, bytes, HD_UNCHANGED, OTHER_TEAM));
    NEEDS(ADMINISTER, EACCES, hd_arena_chown(user, bytes, SOMEBODY, HD_UNCHANGED));
}

static void try_everything(struct child *parent, void *given)
{
    (void)parent;
    take_role(given);
    try_local_reads();
    try_questions();
    try_changes();
    demoted = true;
    try_questions();
    try_changes();
    hd_disconnect(user);
    hd_disconnect(root);
}

TEST_WITH(every_request_is_granted_or_refused_by_role, AS_USERS | TEST_ONCE)
{
    start();
    for (size_t i = 0; i < COUNT_OF(roles); i++) {
        run_as(&roles[i], try_everything);
        EVENTUALLY(status_info(client).arenas == 0);
    }
}

static const struct role *role_with(enum level level)
{
    const struct role *found = roles;
    while (found->level != level)
        found++;
    return found;
}

static void try_to_write(struct child *parent, void *given)
{
    glob_t files;
    hd_handle own;

    (void)parent;
    take_role(given);
    set_up();
    EXPECT(witness_is_intact(user, object));
    void *page = (void *)((uintptr_t)hd_deref(user, object) & ~(uintptr_t)4095);
    EXPECT(mprotect(page, 1, PROT_READ | PROT_WRITE) == -1 && errno == EACCES);

    EXPECT(glob("/dev/shm/handled.*", 0, NULL, &files) == 0);
    for (size_t i = 0; i < files.gl_pathc; i++)
        EXPECT(open(files.gl_pathv[i], O_RDONLY) == -1 && errno == EACCES);

    /* Nor can it move the name to an object that it may write. */
    own = must_alloc(user, must_create(user, NULL), 8);
    FAILS(hd_name_set(user, "secret name", own, NULL), EACCES);
    FAILS(hd_name_replace(user, "secret name", object, own, NULL), EACCES);
    expect_nothing_changed();

    OK(hd_arena_chmod(root, bytes, 0660));
    EXPECT(witness_is_intact(root, witness_new(user, bytes, 8)));
}

TEST_WITH(a_readers_descriptors_are_read_only_until_it_is_granted_more, AS_USERS)
{
    start();
    run_as(role_with(READ), try_to_write);
}

static void expect_opened_for(int fd, int mode)
{
    char path[32];

    snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    EXPECT((fcntl(fd, F_GETFL) & O_ACCMODE) == mode);
    EXPECT(open(path, O_RDWR) == -1 && errno == EACCES && fchmod(fd, 0666) == -1);
}

static void attach_by_hand(struct child *parent, void *given)
{
    (void)parent;
    take_role(given);
    set_up();
    int refusal = role->level == NOTHING ? EACCES : 0;
    struct raw raw = raw_open();

    EXPECT(prctl(PR_SET_DUMPABLE, 1) == 0); /* or /proc/self would be root's */
    raw_call(&raw, array, RAW(ROOT, root), refusal);
    raw_call(&raw, bytes.raw, RAW(ATTACH, attach), refusal);
    EXPECT(raw.descriptors.count == (refusal ? 0 : 2));
    if (refusal)
        return;
    expect_opened_for(raw.descriptors.fds[0], O_RDONLY);
    expect_opened_for(raw.descriptors.fds[1], role->level == READ ? O_RDONLY : O_RDWR);
}

TEST_WITH(descriptors_match_the_role_and_cannot_be_reopened, AS_USERS)
{
    start();
    for (enum level level = NOTHING; level <= OWN; level++) {
        run_as(role_with(level), attach_by_hand);
        EVENTUALLY(status_info(client).arenas == 0);
    }
}

TEST_WITH(a_file_that_another_user_put_in_the_way_is_never_used, AS_USERS | TEST_ONCE)
{
    struct instance_file planted = instance_file("1.data");
    CLEANUP(close_fd) int fd = open(planted.path, O_RDWR | O_CREAT, 0666);
    struct stat status;

    ck_assert(fchown(fd, SOMEBODY, SOMEBODY) == 0 && fchmod(fd, 0666) == 0);
    start();
    EVENTUALLY(hd_arena_create(client, NULL, &bytes) == 0);
    witness_new(client, bytes, 100);
    ck_assert(fstat(fd, &status) == 0 && status.st_size == 0);
    unlink(planted.path);
}

static void try_to_learn(struct child *parent, void *given)
{
    hd_handle previous = HD_NULL;
    struct hd_event event;

    (void)parent;
    take_role(given);
    OK(hd_watch_name(user, "secret name", NULL));
    set_up();
    hd_handle freed = must_alloc(root, bytes, 8);
    OK(hd_free(root, freed));

    /* Live, freed and never issued look alike. */
    size_t mappings = count_mappings_of(getpid(), "/dev/shm/");
    const hd_handle probes[] = {object, freed, freed + 1};
    for (size_t i = 0; i < COUNT_OF(probes); i++) {
        EXPECT(state_of(user, probes[i]) == HD_STATE_FORBIDDEN);
        FAILS(hd_free(user, probes[i]), EACCES);
        FAILS(hd_clone(user, probes[i], &previous), EACCES);
        FAILS(hd_watch_handle(user, probes[i], NULL), EACCES);
    }
    EXPECT(count_mappings_of(getpid(), "/dev/shm/") == mappings);
    EXPECT(strcmp(hd_state_name(HD_STATE_FORBIDDEN), "forbidden") == 0);

    hd_handle own = must_alloc(user, must_create(user, NULL), 8);
    FAILS(hd_name_replace(user, "secret name", object, own, &previous), EAGAIN);
    EXPECT(previous == HD_NULL);
    FAILS(hd_name_set(user, "secret name", own, &previous), EACCES);
    EXPECT(previous == HD_NULL);

    /* The watch saw the name while set_up() left the arena open, and no later change. */
    OK(hd_name_set(root, "secret name", must_alloc(root, bytes, 8), NULL));
    status_info(user);
    while (hd_event_next(user, &event) == 0)
        EXPECT(event.handle == object || event.handle == HD_NULL);
}

TEST_WITH(others_get_no_mapping_and_learn_nothing_of_the_contents, AS_USERS)
{
    start();
    run_as(role_with(NOTHING), try_to_learn);
}

static void manage_own_arena(struct child *parent, void *given)
{
    struct hd_arena_options options = {.name = "mine"};
    hd_arena arena;

    (void)parent;
    take_role(given);
    struct hd_arena_info info = arena_info(user, must_create(user, &options));
    EXPECT(info.uid == OWNER && info.gid == OWNER && info.mode == 0600);

    /* Locked out, the owner can still find the arena and open it up again. */
    OK(hd_arena_chmod(user, info.arena, 0));
    OK(hd_arena_open(user, "mine", &arena));
    FAILS(hd_alloc(user, arena, 8, &object), EACCES);
    FAILS(hd_arena_chmod(user, arena, 010000), EINVAL);
    OK(hd_arena_chmod(user, arena, 0640));
    OK(hd_arena_chown(user, arena, OWNER, TEAM));
    must_alloc(user, arena, 8);

    options = (struct hd_arena_options){.flags = HD_ARENA_SET_GROUP, .group = OTHER_TEAM};
    FAILS(hd_arena_create(user, &options, &arena), EACCES);
    options.group = TEAM;
    EXPECT(arena_info(user, must_create(user, &options)).gid == TEAM);

    OK(hd_arena_chown(root, info.arena, SOMEBODY, HD_UNCHANGED));
    FAILS(hd_arena_chmod(user, info.arena, 0666), EACCES);
    info = arena_info(root, info.arena);
    EXPECT(info.uid == SOMEBODY && info.gid == TEAM && info.mode == 0640);
}

TEST_WITH(an_owner_changes_mode_and_group_until_the_arena_is_given_away, AS_USERS)
{
    start();
    run_as(role_with(OWN), manage_own_arena);
}

static void read_across_a_restart(struct child *parent, void *given)
{
    take_role(given);
    EXPECT(witness_is_intact(user, object));
    child_send(parent, 0);
    child_receive(parent);
    FAILS(hd_free(user, object), EACCES);
    OK(hd_arena_open(user, "secret bytes", &bytes));

    /* Reconnecting has told the daemon who this process is by now. */
    FAILS(hd_free(root, object), EACCES);
    child_send(parent, 0);
    child_receive(parent);
    EXPECT(witness_is_intact(user, object) && !hd_deref(must_connect(), object));
}

TEST_WITH(rights_survive_a_restart_and_a_mapping_survives_a_chmod, AS_USERS)
{
    start();
    root = client;
    role = role_with(READ);
    set_up();
    struct child child = child_start(read_across_a_restart, (void *)role);
    child_receive(&child);
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    child_send(&child, 0);
    child_receive(&child);
    OK(hd_arena_chmod(root, bytes, 0600));
    child_send(&child, 0);
    child_join(&child);
}

/* ---- A container ---- */

static void work_as_process_1(struct child *parent, void *test)
{
    (void)parent;
    become_user(SOMEBODY, GROUPS(SOMEBODY));
    EXPECT(getpid() == 1 && access("/dev/shm", F_OK) < 0 && access("/proc", F_OK) < 0);
    OK(hd_connect("/socket", &user));
    EXPECT(witness_is_intact(user, object));
    OK(hd_retain(user, object, NULL));
    child_send(test, witness_new(user, bytes, 5000));
    child_send(test, must_alloc(user, must_create(user, NULL), 8));
    child_receive(test);
}

static void enter_container(struct child *test, void *context)
{
    (void)context;
    EXPECT(unshare(CLONE_NEWNS | CLONE_NEWPID | CLONE_NEWIPC | CLONE_NEWNET) == 0);
    EXPECT(chdir(test_daemon.directory) == 0 && mkdir("root", 0755) == 0);
    EXPECT(mount("tmpfs", "root", "tmpfs", 0, NULL) == 0 && mknod("root/socket", 0600, 0) == 0);
    EXPECT(mount("socket", "root/socket", NULL, MS_BIND, NULL) == 0);
    EXPECT(chroot("root") == 0 && chdir("/") == 0);

    struct child first = child_start(work_as_process_1, test);
    child_join(&first);
}

TEST_WITH(a_client_in_its_own_namespaces_needs_only_the_socket, AS_USERS)
{
    start();
    bytes = must_create(client, &(struct hd_arena_options){.mode = 0666});
    object = witness_new(client, bytes, 64);
    struct child container = child_start(enter_container, NULL);
    hd_handle shared = child_receive(&container);
    hd_handle own = child_receive(&container);

    ck_assert(witness_is_intact(client, shared) && hd_deref(client, own));
    OK(hd_free(client, object));
    OK(hd_arena_trim(client, bytes));
    ck_assert_uint_eq(arena_info(client, bytes).held_objects, 1);

    child_send(&container, 0);
    child_join(&container);
    EVENTUALLY(!hd_deref(client, own) && arena_info(client, bytes).held_objects == 0);
    ck_assert(witness_is_intact(client, shared));
}
