/* The C++ header beside the C calls that it wraps, on 1,000 hot objects. Both sides check each
 * result, C++ by throwing. */
#include <handled/handled.hpp>

#include <vector>

#define _Noreturn [[noreturn]]
extern "C" {
#include "tests/bench/processes.h"
}

namespace bench {

struct record {
    uint64_t words[8];
};

} // namespace bench

using bench::record;

/* The C side has objects of its own, since its tag differs. */
HD_DECLARE_HANDLE(record_handle, record);

namespace {

constexpr size_t hot_objects = 1000;
constexpr size_t rounds = 15;

struct objects {
    hd_client *client;
    std::vector<record_handle> for_c;
    std::vector<hd::handle<record>> for_cxx;
};

ALWAYS_INLINE uint64_t first_word(const record *found)
{
    INSIST(found);
    return found->words[0];
}

ALWAYS_INLINE uint64_t deref_in_c(const objects &all)
{
    hd_client *client = all.client;
    uint64_t sum = 0;
    for (record_handle each : all.for_c)
        sum += first_word(record_handle_deref(client, each));
    return sum;
}

ALWAYS_INLINE uint64_t deref_in_cxx(const objects &all)
{
    hd::client_ref client(all.client);
    uint64_t sum = 0;
    for (hd::handle<record> each : all.for_cxx)
        sum += client.deref(each)->words[0];
    return sum;
}

ALWAYS_INLINE uint64_t pin_in_c(const objects &all)
{
    hd_client *client = all.client;
    HD_SCOPE(scope, client);
    uint64_t sum = 0;
    for (record_handle each : all.for_c)
        sum += first_word(record_handle_pin(client, &scope, each));
    return sum;
}

ALWAYS_INLINE uint64_t pin_in_cxx(const objects &all)
{
    hd::scope scope(all.client);
    uint64_t sum = 0;
    for (hd::handle<record> each : all.for_cxx)
        sum += scope.pin(each)->words[0];
    return sum;
}

ALWAYS_INLINE uint64_t retain_in_c(const objects &all)
{
    uint64_t sum = 0;
    for (record_handle each : all.for_c) {
        void *data;
        INSIST(record_handle_deref(all.client, each));
        MUST(hd_retain(all.client, each.raw, &data));
        sum += static_cast<record *>(data)->words[0];
        MUST(hd_release(all.client, each.raw));
    }
    return sum;
}

ALWAYS_INLINE uint64_t retain_in_cxx(const objects &all)
{
    uint64_t sum = 0;
    for (hd::handle<record> each : all.for_cxx)
        sum += hd::pin(all.client, each)->words[0];
    return sum;
}

/* Every object holds 1, so the sum is the number of loads that were really made. */
template <uint64_t Pass(const objects &), size_t Passes>
uint64_t turn(void *context)
{
    const objects &all = *static_cast<const objects *>(context);
    uint64_t loads = 0;

    for (size_t i = 0; i < Passes; i++)
        loads += AT_FOUR_PLACES(Pass(all));
    INSIST(loads == Passes * PLACES * hot_objects);
    return loads;
}

template <uint64_t InC(const objects &), uint64_t InCxx(const objects &), size_t Passes>
void compare(const char *work, const char *c_call, objects &all)
{
    contender both[2] = {};

    both[0].series.name = c_call;
    both[0].run = turn<InC, Passes>;
    both[1].run = turn<InCxx, Passes>;
    both[0].context = both[1].context = &all;
    race(both, COUNT_OF(both), rounds);
    report(work, UNIT_NS, &both[1].series, &both[0].series, 1.25);
}

} // namespace

void bench_cxx(void)
{
    struct daemon daemon = daemon_start(0, "auto");
    objects all = {daemon_connect(&daemon), {}, {}};
    hd::arena arena(all.client);

    for (size_t i = 0; i < hot_objects; i++) {
        MUST(record_handle_alloc(all.client, arena.get(), &all.for_c.emplace_back()));
        *record_handle_deref(all.client, all.for_c.back()) = {{1}};
        all.for_cxx.push_back(arena.create<record>(record{{1}}));
    }
    compare<deref_in_c, deref_in_cxx, 1000>("C++: deref and load", "typed deref in C", all);
    compare<pin_in_c, pin_in_cxx, 500>("C++: pin in a scope and load", "typed pin in C", all);
    compare<retain_in_c, retain_in_cxx, 50>("C++: hd::pin and load", "retain and release in C",
                                            all);
}
