/* Failures, as exceptions. Include <handled/handled.hpp>. */
#ifndef HANDLED_CXX_ERROR_HPP
#define HANDLED_CXX_ERROR_HPP

#include "../handled.h"

#include <cerrno>
#include <stdexcept>
#include <string>
#include <string_view>
#include <system_error>

namespace hd {

/* code() is the errno that the C function gives, in std::generic_category(), and so compares with
 * std::errc. what() is the library's message, which names the cause and the remedy. */
class error : public std::system_error {
public:
    error(int errno_value, const char *message)
        : std::system_error(errno_value, std::generic_category()), message_(message)
    {
    }

    const char *what() const noexcept override { return message_.what(); }

private:
    std::runtime_error message_; /* unlike a string, it is copied without throwing */
};

namespace detail {

[[noreturn, gnu::cold, gnu::noinline]] inline void throw_error(int result)
{
    throw error(-result, hd_last_error());
}

} // namespace detail

/* For calls to the C library: throws if the result is negative, and else returns it. */
inline int check(int result)
{
    if (result < 0)
        detail::throw_error(result);
    return result;
}

namespace detail {

/* False for the one failure that the caller expects. */
inline bool check_unless(int expected, int result)
{
    return result != expected && check(result) >= 0;
}

template <class T>
T *check_pointer(T *pointer)
{
    if (!pointer)
        throw_error(hd_last_code());
    return pointer;
}

/* A name, a path or a JSON pointer for C, which would silently cut it short at a NUL. */
inline std::string terminated(std::string_view text)
{
    if (text.find('\0') != std::string_view::npos)
        throw_error(hd_fail(-EINVAL, "a name, a path or a JSON pointer cannot contain a NUL"));
    return std::string(text);
}

} // namespace detail
} // namespace hd

#endif
