/* Typed handles. Include <handled/handled.hpp>. */
#ifndef HANDLED_CXX_HANDLE_HPP
#define HANDLED_CXX_HANDLE_HPP

#include "../handled.h"

#include <cstddef>
#include <functional>
#include <type_traits>

namespace hd {

/* A C handle that knows its object's type. It is 64 bits, owns nothing, and means the same in every
 * process, so it can be stored in shared objects and in a std::atomic. T may be incomplete, as in
 *
 *     struct node { int number; hd::handle<node> next; };
 *
 * handle<> is a handle to anything, whose bytes are reached as void *. */
template <class T = void>
class handle {
    template <class From>
    static constexpr bool widens_from = (std::is_const_v<T> || !std::is_const_v<From>)&&(
        std::is_void_v<T> || std::is_same_v<std::remove_const_t<T>, From>);

public:
    constexpr handle() noexcept = default;
    constexpr handle(std::nullptr_t) noexcept {}

    /* Any number is safe: the object's tag and size are checked when the handle is used. */
    constexpr explicit handle(hd_handle number) noexcept : raw_(number) {}

    /* As with pointers, a handle converts to one to const, and to one to void. */
    template <class From, std::enable_if_t<widens_from<From>, int> = 0>
    constexpr handle(handle<From> other) noexcept : raw_(other.get())
    {
    }

    /* Any other conversion. It too is checked when the handle is used. */
    template <class To>
    constexpr handle<To> as() const noexcept
    {
        return handle<To>(raw_);
    }

    constexpr hd_handle get() const noexcept { return raw_; }

    /* Not null. It may still be stale. */
    constexpr explicit operator bool() const noexcept { return raw_ != HD_NULL; }

    friend constexpr bool operator==(handle a, handle b) noexcept { return a.raw_ == b.raw_; }
    friend constexpr bool operator!=(handle a, handle b) noexcept { return a.raw_ != b.raw_; }
    friend constexpr bool operator<(handle a, handle b) noexcept { return a.raw_ < b.raw_; }

private:
    hd_handle raw_ = HD_NULL;
};

} // namespace hd

template <class T>
struct std::hash<hd::handle<T>> {
    std::size_t operator()(hd::handle<T> key) const noexcept
    {
        return std::hash<hd_handle>()(key.get());
    }
};

#endif
