/* The harness of the process tests, for C++. */
#pragma once

#include <handled/handled.hpp>

#include <check.h>
#undef fail /* the standard streams have a function of that name */

/* The harness is written in GNU C. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wpedantic"
#pragma GCC diagnostic ignored "-Wshadow"
#define _Noreturn [[noreturn]]
extern "C" {
#include "tests/support/harness.h"
}
#undef _Noreturn
#pragma GCC diagnostic pop

/* The I/O backend cannot matter to a header. */
#define CXX_TEST(name) TEST_WITH(name, TEST_ONCE)

/* The expression throws a std::system_error with this errno, and with `part` in its message. */
#define THROWS(code, part, ...) \
    expect_throw([&] { (void)(__VA_ARGS__); }, code, part, __FILE__, __LINE__)

template <class Call>
void expect_throw(Call call, int code, const char *part, const char *file, int line)
{
    std::error_code thrown;
    std::string message = "nothing was thrown";

    try {
        call();
    } catch (const std::system_error &error) {
        thrown = error.code();
        message = error.what();
    }
    ck_assert_msg(thrown == static_cast<std::errc>(code) && strstr(message.c_str(), part),
                  "%s:%d: got errno %d and \"%s\", not %d and \"%s\"", file, line, thrown.value(),
                  message.c_str(), code, part);
}

inline uint64_t objects_in(hd::arena_ref arena)
{
    return arena_info(client, arena.get()).objects;
}

template <class T>
constexpr bool is_move_only =
    std::is_nothrow_move_constructible_v<T> &&std::is_nothrow_move_assignable_v<T> &&
    !std::is_copy_constructible_v<T> && !std::is_copy_assignable_v<T>;

/* Runs the function in a forked child. */
template <class Body>
child start_child(Body body)
{
    return child_start(
        [](child *parent, void *context) { (*static_cast<Body *>(context))(parent); }, &body);
}
