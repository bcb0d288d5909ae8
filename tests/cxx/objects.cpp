/* Clients, arenas, objects, pins and names. */
#include "tests/cxx/support.hpp"

#include <set>
#include <vector>

using namespace std::chrono_literals;

namespace objects {

struct point {
    int x, y;
};

struct node {
    int number;
    hd::handle<node> next;
};

struct alignas(4096) page {
    char first = 'p';
};

struct huge {
    char bytes[1 << 20];
};

/* Counts the instances that this process has made and not destroyed. */
struct counted {
    static inline int alive = 0;
    int number;

    explicit counted(int given) : number(given)
    {
        if (given < 0)
            throw std::invalid_argument("negative");
        alive++;
    }

    ~counted()
    {
        alive--;
        __atomic_store_n(&number, -1, __ATOMIC_RELAXED);
    }
};

struct parent_of_one {
    hd::handle<counted> kid;

    parent_of_one(hd::arena_ref arena, int number) : kid(arena.create<counted>(number)) {}
};

} // namespace objects

using namespace objects;

static_assert(is_move_only<hd::client> && is_move_only<hd::arena> &&
              is_move_only<hd::object<point>> && is_move_only<hd::pin<point>>);
static_assert(sizeof(hd::handle<struct never_defined>) == 8 &&
              std::is_trivially_copyable_v<hd::handle<point>> &&
              std::atomic<hd::handle<point>>::is_always_lock_free);
static_assert(std::is_convertible_v<hd::handle<point>, hd::handle<const point>> &&
              std::is_convertible_v<hd::handle<point>, hd::handle<>> &&
              !std::is_convertible_v<hd::handle<const point>, hd::handle<point>> &&
              !std::is_convertible_v<hd::handle<const point>, hd::handle<>> &&
              !std::is_convertible_v<hd::handle<>, hd::handle<point>> &&
              !std::is_convertible_v<hd::handle<node>, hd::handle<point>> &&
              !std::is_convertible_v<hd_handle, hd::handle<point>>);

CXX_TEST(an_error_has_the_librarys_code_and_message)
{
    THROWS(ENOENT, "absent.sock", hd::client(std::string(test_daemon.directory) + "/absent.sock"));
    THROWS(EINVAL, "NUL", hd::client_ref(client).lookup(std::string_view("a\0b", 3)));
    try {
        hd::arena_ref::open(client, "absent");
        ck_abort();
    } catch (const hd::error &error) {
        ck_assert_str_eq(error.what(), hd_last_error());
        EXPECT(error.code() == std::errc::no_such_file_or_directory);
    }
}

CXX_TEST(a_client_disconnects_once_however_it_is_moved)
{
    {
        hd::client first, second(test_daemon.socket);
        hd::arena arena(first);
        EXPECT(status_info(client).clients == 3);
        second = std::move(first);
        EXPECT(!first && status_info(client).clients == 2); /* NOLINT(bugprone-use-after-move) */
        EXPECT(arena.make<point>(1, 2)->y == 2);
    }
    EXPECT(status_info(client).clients == 1);
}

CXX_TEST(an_arena_ends_with_its_owner_unless_it_is_persistent_or_released)
{
    {
        hd::arena first(client, "first"), second(client, "second");
        hd::arena kept(client, "kept", HD_ARENA_PERSISTENT), released(client, "released");
        THROWS(EEXIST, "first", hd::arena(client, "first"));
        second = std::move(first);
        THROWS(ENOENT, "second", hd::arena_ref::open(client, "second"));
        EXPECT(hd::arena_ref::open(client, "first").get().raw == second.get().raw);
        EXPECT(released.release() && !released);
    }
    EXPECT(status_info(client).arenas == 2);
    hd::arena_ref::open(client, "kept").destroy();
    hd::arena_ref::open(client, "released").destroy();
    EXPECT(status_info(client).arenas == 0);
}

CXX_TEST(an_object_is_constructed_and_destroyed_once)
{
    hd::client_ref connection(client);
    hd::arena arena(client);
    hd::handle<counted> handle;
    {
        hd::object<counted> first = arena.make<counted>(1), second = arena.make<counted>(2);
        handle = first.handle();
        second = std::move(first);
        EXPECT(counted::alive == 1 && second->number == 1 && objects_in(arena) == 1);
        EXPECT(second.size() == sizeof(counted) && connection.deref(handle) == &*second);
        EXPECT(hd::arena_ref::of(client, handle).get().raw == arena.get().raw);
    }
    EXPECT(counted::alive == 0 && objects_in(arena) == 0 && !connection.try_deref(handle));
    THROWS(ESTALE, "stale", connection.deref(handle));
    connection.destroy(handle);
    connection.destroy(hd::handle<counted>());

    connection.destroy_later(arena.create<counted>(3));
    connection.flush();
    EXPECT(counted::alive == 0 && objects_in(arena) == 0);
}

CXX_TEST(a_constructor_that_throws_leaks_nothing)
{
    hd::arena arena(client);
    int caught = 0;

    for (int i = 0; i < 90; i++) {
        try {
            if (i % 3 == 0)
                (void)arena.make<counted>(-1);
            else if (i % 3 == 1)
                (void)arena.create<counted>(-1);
            else
                (void)arena.make<parent_of_one>(arena, -1);
        } catch (const std::invalid_argument &) {
            caught++;
        }
    }
    EXPECT(caught == 90 && counted::alive == 0 && objects_in(arena) == 0);
}

CXX_TEST(an_object_that_another_has_freed_throws_and_is_not_destroyed_again)
{
    hd::arena arena(client);
    hd::object<counted> object = arena.make<counted>(1);

    hd::client().destroy(object.handle());
    THROWS(ESTALE, "stale", object->number);
    object.reset();
    EXPECT(counted::alive == 0 && !object && !object.get());
}

CXX_TEST(a_destroy_that_is_refused_leaves_the_object_whole)
{
    hd_connect_options read_only{};
    read_only.flags = HD_CONNECT_READ_ONLY;
    hd::arena arena(client);
    hd::object<counted> object = arena.make<counted>(7);

    THROWS(EACCES, "", hd::client(read_only).destroy(object.handle()));
    THROWS(EINVAL, "objects::counted", arena.client().destroy(object.handle().as<point>()));
    EXPECT(object->number == 7);
}

CXX_TEST(alignment_is_kept_and_plain_objects_start_as_zero)
{
    hd::arena arena(client);

    for (int i = 0; i < 40; i++) {
        page *made = arena.client().deref(arena.create<page>());
        EXPECT(reinterpret_cast<uintptr_t>(made) % 4096 == 0 && made->first == 'p');
    }
    EXPECT(arena.make<huge>()->bytes[12345] == 0);
    EXPECT(*arena.make<long>() == 0 && *arena.make<const long>(5) == 5);
}

CXX_TEST(an_aggregate_takes_plain_literals_for_its_first_members)
{
    hd::arena arena(client);
    auto numbers = arena.make<std::array<uint64_t, 3>>(1, 2);

    EXPECT((*numbers == std::array<uint64_t, 3>{1, 2, 0}));
    EXPECT(!arena.make<node>(7)->next && *arena.make<std::atomic<unsigned>>(5) == 5);
}

CXX_TEST(a_list_that_one_process_links_is_walked_by_another)
{
    hd::arena arena(client, "list");
    child builder = start_child([](child *) {
        hd::client own;
        hd::handle<node> head;
        for (int i = 1; i <= 1000; i++)
            head = hd::arena_ref::open(own, "list").create<node>(i, head);
        own.bind("head", head);
    });
    hd::client_ref connection(client);
    int sum = 0;

    for (auto at = connection.wait_for<const node>("head"); at; at = connection.deref(at)->next)
        sum += connection.deref(at)->number;
    EXPECT(sum == 500500);
    child_join(&builder);
}

CXX_TEST(range_for_visits_an_arenas_objects_or_those_of_one_type)
{
    hd::arena arena(client);
    std::set<hd::handle<>> all, points, seen;

    EXPECT(arena.begin() == arena.end());
    for (int i = 0; i < 300; i++) {
        all.insert(*points.insert(arena.create<point>(i, i)).first);
        all.insert(arena.create<node>());
    }
    for (hd::handle<> each : arena)
        EXPECT(seen.insert(each).second);
    EXPECT(seen == all);
    for (hd::handle<point> each : arena.all<point>()) {
        EXPECT(points.erase(each) == 1);
        arena.client().destroy(each);
    }
    EXPECT(points.empty() && std::distance(arena.begin(), arena.end()) == 300);
    arena.destroy();
    THROWS(ESTALE, "", arena.begin());
}

CXX_TEST(what_a_dead_process_made_is_freed_unless_it_gave_it_up)
{
    hd::arena arena(client);
    child maker = start_child([&](child *parent) {
        hd::object<point> lost = arena.make<point>(0, 0);
        (void)arena.make<point>(0, 0).hand_over();
        arena.make<point>(1, 0).publish("published");
        child_send(parent, arena.make<point>(2, 0).release().get());
        child_send(parent, arena.make<point>(3, 0).hand_over().get());
        child_receive(parent);
    });
    hd::handle<point> released(child_receive(&maker)), offered(child_receive(&maker));

    THROWS(EINVAL, "wrong type", hd::object<node>::adopt(client, offered.as<node>()));
    hd::object<point> adopted = hd::object<point>::adopt(client, offered);
    child_kill(&maker);
    EVENTUALLY(objects_in(arena) == 3);
    EXPECT(hd::pin<point>(client, "published")->x == 1);
    EXPECT(arena.client().deref(released)->x == 2 && adopted->x == 3);
}

CXX_TEST(destructors_in_a_forked_child_leave_the_parents_things)
{
    hd::arena arena(client);
    hd::object<counted> object = arena.make<counted>(5);
    child forked = start_child([&](child *) {
        EXPECT(arena.make<counted>(6)->number == 6);
        object.reset();
        hd::arena ended = std::move(arena);
    });

    child_join(&forked);
    EXPECT(object->number == 5 && objects_in(arena) == 1);
}

static uint64_t held_in(hd::arena_ref arena)
{
    OK(hd_arena_trim(client, arena.get()));
    return arena_info(client, arena.get()).held_objects;
}

CXX_TEST(a_pin_holds_the_bytes_until_it_goes_however_it_is_moved)
{
    hd::arena arena(client);
    std::vector<hd::pin<const point>> pins;
    hd::handle<point> last;

    for (int i = 0; i < 10; i++) {
        hd::object<point> object = arena.make<point>(i, 0);
        pins.emplace_back(client, last = object.handle());
        THROWS(EINVAL, "wrong type", hd::pin(client, last.as<node>()));
    }
    EXPECT(held_in(arena) == 10 && !hd::try_pin(client, last) && pins[9].handle() == last);
    THROWS(ESTALE, "stale", hd::pin(client, last));
    pins.erase(pins.begin());
    pins.back().reset();
    EXPECT(held_in(arena) == 8 && pins[0]->x == 1 && !pins.back());
    pins.clear();
    EXPECT(held_in(arena) == 0);

    hd::object<> bytes = arena.make_bytes(100);
    hd::pin<> pinned(client, bytes.handle());
    EXPECT(pinned.size() == 100 && pinned.get() == bytes.get());
}

CXX_TEST(a_scope_holds_the_bytes_until_an_exception_ends_it)
{
    hd::arena arena(client);
    hd::object<point> object = arena.make<point>(4, 2);
    hd::handle<point> handle = object.handle();

    THROWS(ESTALE, "stale", [&] {
        hd::scope scope(client);
        const point *pinned = scope.pin(handle);
        EXPECT(!scope.try_pin(handle.as<node>()));
        object.reset();
        EXPECT(held_in(arena) == 1 && pinned->x == 4);
        scope.pin(handle);
    }());
    EXPECT(held_in(arena) == 0);
}

CXX_TEST(names_are_bound_replaced_listed_and_unbound)
{
    hd::client_ref connection(client);
    hd::arena arena(client);
    hd::handle<point> first = arena.make<point>(1, 0).publish("latest");
    hd::object<point> second = arena.make<point>(2, 0);

    THROWS(EEXIST, "latest", second.publish("latest"));
    THROWS(EINVAL, "empty", hd::object<point>().publish("other"));
    THROWS(EINVAL, "wrong type", hd::pin<node>(client, "latest"));
    EXPECT(second && connection.lookup<point>("latest") == first);
    EXPECT(connection.rebind("latest", second.handle()) == first);
    EXPECT(!connection.try_rebind("latest", first, nullptr));
    EXPECT(connection.try_rebind("older", nullptr, first));
    EXPECT((connection.names() ==
            std::map<std::string, hd::handle<>>{{"latest", second.handle()}, {"older", first}}));
    EXPECT(connection.unbind<point>("older") == first && !connection.try_lookup("older"));
    THROWS(ENOENT, "older", hd::pin<point>(client, "older"));
    THROWS(ETIMEDOUT, "older", connection.wait_for("older", 1ms));
    THROWS(ETIMEDOUT, "older", connection.wait_for("older", -5s));
}
