/* Tags, and which types may be shared. tests/cxx/refusals has the compiler's messages. */
#include "tests/cxx/support.hpp"

#include <complex>
#include <mutex>
#include <semaphore.h>
#include <vector>

namespace shop {

struct order {
    long number;
};

inline namespace v2 {
struct receipt {};
} // namespace v2

enum class colour : char {
    red,
    green
};

template <class T, int Count = 4>
struct box {
    struct lid {};
    long number;
};

template <auto... Settings>
struct tuned {
};

} // namespace shop

namespace army {
struct order {
    long number;
};
} // namespace army

namespace {
struct hidden {};
} // namespace

template <>
inline constexpr const char *hd::custom_tag<hidden> = "types.hidden";

typedef struct {
    int x, y;
} c_point;
HD_DECLARE_HANDLE(c_point_handle, c_point);

template <>
inline constexpr const char *hd::custom_tag<c_point> = "c_point_handle";

template <class Last>
using long_named =
    shop::box<std::tuple<shop::box<unsigned long long>, shop::box<unsigned long long>,
                         shop::box<unsigned long long>, shop::box<long double>, Last>>;

/* These are in stored objects, so they can never change. */
TEST_WITH(tags_are_spelled_the_same_by_every_compiler_and_release, TEST_ONCE | TEST_NO_DAEMON)
{
    const char *tags[][2] = {
        {hd::tag<const shop::order>(), "shop::order"},
        {hd::tag<army::order>(), "army::order"},
        {hd::tag<shop::receipt>(), "shop::v2::receipt"},
        {hd::tag<uint64_t>(), "unsigned long"},
        {hd::tag<shop::box<long unsigned int>>(), "shop::box<unsigned long, 4>"},
        {hd::tag<shop::box<unsigned long long, 5>>(), "shop::box<unsigned long long, 5>"},
        {hd::tag<shop::box<const short[2]>::lid>(), "shop::box<short const [2], 4>::lid"},
        {hd::tag<shop::tuned<'a', true, -1L, shop::colour::green>>(),
         "shop::tuned<(char)97, true, -1l, (shop::colour)1>"},
        {hd::tag<std::array<hd::handle<army::order>, 3>>(),
         "std::array<hd::handle<army::order>, 3ul>"},
        {hd::tag<shop::box<hd::handle<shop::tuned<1>>>>(),
         "shop::box<hd::handle<shop::tuned<1>>, 4>"},
        {hd::tag<hidden>(), "types.hidden"},
        {hd::tag<long_named<int>>(),
         "shop::box<std::tuple<shop::box<unsigned long long, 4>, shop::box<unsigned long long, 4>, "
         "shop::box<unsigned lo#2c4843594c7ac90e"},
    };

    for (auto [made, expected] : tags)
        ck_assert_str_eq(made, expected);
    ck_assert_str_ne(hd::tag<long_named<int>>(), hd::tag<long_named<char>>());
}

CXX_TEST(types_of_one_name_are_told_apart)
{
    hd::arena arena(client);
    hd::handle<shop::order> order = arena.create<shop::order>(1);
    hd::handle<shop::box<int>> box = arena.create<shop::box<int>>(1);

    THROWS(EINVAL, "expected \"army::order\"", arena.client().deref(order.as<army::order>()));
    EXPECT(!arena.client().try_deref(box.as<shop::box<unsigned>>()));
    EXPECT(!arena.client().try_deref(box.as<shop::box<int, 5>>()));
    EXPECT(!arena.client().try_deref(arena.make_bytes(64).handle().as<shop::order>()));
}

CXX_TEST(a_struct_is_shared_with_the_typed_handles_of_c)
{
    hd::arena arena(client);
    hd::object<c_point> ours = arena.make<c_point>(3, 4);
    c_point_handle theirs;

    EXPECT(c_point_handle_deref(client, c_point_handle_from_raw(ours.handle().get()))->y == 4);
    OK(c_point_handle_alloc(client, arena.get(), &theirs));
    EXPECT(arena.client().deref(hd::handle<c_point>(theirs.raw)) ==
           c_point_handle_deref(client, theirs));
}

/* ---- One compiler's program runs the other's, which then only reads ---- */

using passed_on = std::pair<shop::box<unsigned long>, long_named<shop::tuned<'a', 2U>>>;

__attribute__((constructor)) static void read_for_the_other_program()
{
    const char *name = getenv("READ_FOR_THE_OTHER_PROGRAM");
    if (!name)
        return;
    hd::client own;
    printf("%ld", hd::pin<const passed_on>(own, name)->second.number);
    fflush(stdout);
    _exit(0);
}

CXX_TEST(an_object_of_one_compilers_program_is_read_by_the_others)
{
#ifdef __clang__
    const char *other = "g++";
#else
    const char *other = "clang++";
#endif
    hd::arena arena(client);

    arena.make<passed_on>(passed_on{{1}, {42}}).publish("passed");
    outcome run =
        shell("READ_FOR_THE_OTHER_PROGRAM=passed %s/tests/cxx-%s", build_directory(), other);
    ck_assert_msg(run.status == 0, "%s", run.err);
    ck_assert_str_eq(run.out, "42");
}

/* ---- What may be shared ---- */

namespace sharing {

template <class Member>
struct holding {
    char text[4096];
    shop::order nested;
    Member member;
    int after;
};

struct with_locks {
    pthread_mutex_t mutex;
    pthread_cond_t condition;
    pthread_rwlock_t rwlock;
    sem_t semaphore;
    std::atomic<long> count;
    std::atomic<hd::handle<with_locks>> next;
    std::atomic_flag flag;
    std::atomic<int> counters[1 << 20];
    std::complex<double> number;
    bool is_set;
    unsigned bits : 3;
    std::optional<bool> maybe;
};

class mixed_access : public shop::order {
public:
    ~mixed_access();
    int shown;

protected:
    char kept;
};

struct takes_anything {
    template <class Anything>
    takes_anything(Anything); /* NOLINT(bugprone-forwarding-reference-overload) */
    takes_anything();
};

struct with_virtual_function {
    virtual ~with_virtual_function();
};

struct with_virtual_base : virtual shop::order {};
struct above_virtual_base : with_virtual_base {};
struct from_string : std::string {};

struct vouched_for {
    void *cookie;
};

template <class... T>
constexpr bool are_accepted = ((hd::is_shareable<T> && hd::is_shareable<holding<T>>)&&...);

template <class... T>
constexpr bool are_refused = ((!hd::is_shareable<T> && !hd::is_shareable<holding<T>>)&&...);

} // namespace sharing

template <>
inline constexpr bool hd::assume_shareable<sharing::vouched_for> = true;

namespace sharing {

static_assert(are_accepted<with_locks, mixed_access, takes_anything, vouched_for, shop::colour>);
static_assert(are_accepted<std::array<std::pair<int, char>, 2>, std::variant<int, double>,
                           std::chrono::steady_clock::time_point, std::bitset<9>>);
static_assert(are_refused<char *, void (*)(), int shop::order::*, std::atomic<int *>>);
static_assert(are_refused<with_virtual_function, with_virtual_base, above_virtual_base>);
static_assert(are_refused<std::string, std::string_view, std::vector<int>, std::unique_ptr<int>,
                          std::mutex, from_string>);
static_assert(are_refused<std::string[2], std::optional<std::string>, holding<std::string>,
                          std::atomic<std::array<long, 8>>>);
static_assert(are_refused<hd::object<int>, hd::pin<int>, hd::value>);

} // namespace sharing
