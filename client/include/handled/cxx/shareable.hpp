/* Which types may live in shared memory. Include <handled/handled.hpp>.
 *
 * Each process maps an arena at another address, and has its own heap and its own code. So a shared
 * object must hold no address: no pointer, no vtable, and nothing like std::string. Link objects
 * with hd::handle. Making or reaching an object of such a type does not compile.
 *
 * The check sees the type itself, and at any depth, what arrays and the standard wrappers hold and
 * the first 32 members of an aggregate (a plain struct) whose members all have default
 * constructors. It cannot see into a union, or into a class with constructors or private members:
 * those are their author's to get right. */
#ifndef HANDLED_CXX_SHAREABLE_HPP
#define HANDLED_CXX_SHAREABLE_HPP

#include "spelling.hpp"

#include <array>
#include <atomic>
#include <bitset>
#include <chrono>
#include <cstddef>
#include <optional>
#include <tuple>
#include <type_traits>
#include <utility>
#include <variant>

namespace hd {

/* Specialize this to accept a type unchecked, such as one whose pointer only its maker follows:
 *
 *     template <> inline constexpr bool hd::assume_shareable<job> = true;
 */
template <class T>
inline constexpr bool assume_shareable = false;

namespace detail {

enum class obstacle {
    none,
    pointer,
    vtable,
    virtual_base,
    private_resource
};

template <class T>
constexpr obstacle find_obstacle();

template <class... Parts>
constexpr obstacle first_obstacle()
{
    for (obstacle found : {find_obstacle<Parts>()..., obstacle::none})
        if (found != obstacle::none)
            return found;
    return obstacle::none;
}

/* ---- The standard library. Only the classes that are listed here are known to hold no address. */

template <class T>
struct standard_class {
    static constexpr obstacle found = obstacle::private_resource;
};

template <class... Parts>
struct made_of {
    static constexpr obstacle found = first_obstacle<Parts...>();
};

/* clang-format off */
template <class T, std::size_t N> struct standard_class<std::array<T, N>> : made_of<T> {};
template <std::size_t N> struct standard_class<std::bitset<N>> : made_of<> {};
template <class T> struct standard_class<std::optional<T>> : made_of<T> {};
template <class A, class B> struct standard_class<std::pair<A, B>> : made_of<A, B> {};
template <class... T> struct standard_class<std::tuple<T...>> : made_of<T...> {};
template <class... T> struct standard_class<std::variant<T...>> : made_of<T...> {};
template <> struct standard_class<std::monostate> : made_of<> {};
template <> struct standard_class<std::atomic_flag> : made_of<> {};
template <class T, class Unit> struct standard_class<std::chrono::duration<T, Unit>> : made_of<T> {};
template <class Clock, class T> struct standard_class<std::chrono::time_point<Clock, T>> : made_of<T> {};
/* clang-format on */

/* An atomic that is not lock-free takes a lock in each process's own memory. */
template <class T>
struct standard_class<std::atomic<T>> {
    static constexpr obstacle found =
        std::atomic<T>::is_always_lock_free ? find_obstacle<T>() : obstacle::private_resource;
};

/* Known by name, since <complex> would bring all of the streams into every program. */
template <class T>
constexpr bool is_complex()
{
    constexpr std::string_view name = spelling<T>().substr(0, spelling<T>().find('<'));
    return name.substr(name.rfind(':') + 1) == "complex";
}

/* The base of this library's own classes that hold an address. */
struct process_local {};

/* ---- Virtual bases, which no standard trait tells of ---- */

#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wnon-virtual-dtor"
#pragma GCC diagnostic ignored "-Wmissing-braces"
#pragma GCC diagnostic ignored "-Wmissing-field-initializers"
#pragma GCC diagnostic ignored "-Wconversion"

template <class T>
struct with_vtable : T {
    virtual void needs_a_vtable() {}
};

/* A class that does not grow when it gets a virtual function had the pointer to a vtable before. */
template <class T>
constexpr bool has_virtual_base()
{
    if constexpr (std::is_standard_layout_v<T> || std::is_empty_v<T> || std::is_final_v<T>)
        return false;
    else
        return sizeof(with_vtable<T>) == sizeof(T);
}

/* ---- Members of aggregates ----
 * C++17 cannot list them, but it can ask whether `T{{}, {}, probe}` would compile. With a probe
 * that converts only to types that have some obstacle, that asks whether the third member has it.
 */

template <obstacle Wanted>
struct probe {
    template <class Member, std::enable_if_t<find_obstacle<Member>() == Wanted, int> = 0>
    operator Member() const;

private:
    /* With no conversion at all, the compiler would go on to try the member's own first member. */
    template <class Member, std::enable_if_t<find_obstacle<Member>() != Wanted, int> = 0>
    operator Member() const;
};

/* Converts to nothing. A member whose constructor takes even this tells nothing about itself. */
struct inert_probe {};

template <class T, class Probe, std::size_t Position, class = void>
struct member_takes : std::false_type {
};

/* clang-format off */
#define HD_MEMBERS_1(n, ...) \
    template <class T, class Probe> \
    struct member_takes<T, Probe, (n), std::void_t<decltype(T{__VA_ARGS__ Probe{}})>> : std::true_type {};
#define HD_MEMBERS_2(n, ...) HD_MEMBERS_1(n, __VA_ARGS__) HD_MEMBERS_1((n) + 1, __VA_ARGS__ {},)
#define HD_MEMBERS_4(n, ...) HD_MEMBERS_2(n, __VA_ARGS__) HD_MEMBERS_2((n) + 2, __VA_ARGS__ {}, {},)
#define HD_MEMBERS_8(n, ...) HD_MEMBERS_4(n, __VA_ARGS__) HD_MEMBERS_4((n) + 4, __VA_ARGS__ {}, {}, {}, {},)
#define HD_EIGHT {}, {}, {}, {}, {}, {}, {}, {},
HD_MEMBERS_8(0, )
HD_MEMBERS_8(8, HD_EIGHT)
HD_MEMBERS_8(16, HD_EIGHT HD_EIGHT)
HD_MEMBERS_8(24, HD_EIGHT HD_EIGHT HD_EIGHT)
#undef HD_EIGHT
#undef HD_MEMBERS_8
#undef HD_MEMBERS_4
#undef HD_MEMBERS_2
#undef HD_MEMBERS_1
using member_positions = std::make_index_sequence<32>;
/* clang-format on */

#pragma GCC diagnostic pop

template <class T, obstacle Wanted, std::size_t... Position>
constexpr bool has_member_with(std::index_sequence<Position...>)
{
    return (std::conjunction_v<member_takes<T, probe<Wanted>, Position>,
                               std::negation<member_takes<T, inert_probe, Position>>> ||
            ...);
}

template <class T>
constexpr obstacle find_obstacle_in_members()
{
    if constexpr (has_member_with<T, obstacle::private_resource>(member_positions{}))
        return obstacle::private_resource;
    else if constexpr (has_member_with<T, obstacle::vtable>(member_positions{}))
        return obstacle::vtable;
    else if constexpr (has_member_with<T, obstacle::virtual_base>(member_positions{}))
        return obstacle::virtual_base;
    else if constexpr (has_member_with<T, obstacle::pointer>(member_positions{}))
        return obstacle::pointer;
    else
        return obstacle::none;
}

template <class T>
constexpr obstacle find_obstacle_in_class()
{
    if constexpr (is_in_namespace<T>("std::"))
        return is_complex<T>() ? obstacle::none : standard_class<T>::found;
    else if constexpr (std::is_base_of_v<process_local, T>)
        return obstacle::private_resource;
    else if constexpr (std::is_polymorphic_v<T>)
        return obstacle::vtable;
    else if constexpr (has_virtual_base<T>())
        return obstacle::virtual_base;
    else if constexpr (std::is_aggregate_v<T>)
        return find_obstacle_in_members<T>();
    else
        return obstacle::none;
}

template <class T>
constexpr obstacle find_obstacle()
{
    using plain = std::remove_cv_t<std::remove_all_extents_t<T>>;
    constexpr bool is_address =
        std::is_pointer_v<plain> || std::is_member_pointer_v<plain> || std::is_reference_v<plain>;

    if constexpr (std::is_class_v<plain> && !assume_shareable<plain>)
        return find_obstacle_in_class<plain>();
    else
        return is_address && !assume_shareable<plain> ? obstacle::pointer : obstacle::none;
}

inline constexpr std::size_t max_alignment = 4096;

/* Stops the compilation, with the reason, unless T can be the type of a shared object. */
template <class T>
constexpr void require_shareable()
{
    constexpr obstacle found = find_obstacle<T>();

    static_assert(found != obstacle::pointer,
                  "handled: cannot share a type that is or holds a pointer, which means nothing in "
                  "another process; store an hd::handle");
    static_assert(
        found != obstacle::vtable,
        "handled: cannot share a type that has or holds virtual functions, since a vtable "
        "is in one process's memory");
    static_assert(found != obstacle::virtual_base,
                  "handled: cannot share a type that has or holds a virtual base, since that needs "
                  "a vtable in one process's memory");
    static_assert(found != obstacle::private_resource,
                  "handled: cannot share a type that is or holds a class tied to one process, such "
                  "as std::string, std::vector, std::mutex or hd::object; use arrays, hd::handle, "
                  "lock-free atomics and process-shared pthread mutexes");
    static_assert(!std::is_array_v<T>, "handled: use std::array in place of a built-in array");
    static_assert(alignof(T) <= max_alignment,
                  "handled: an object can be aligned to at most 4096 bytes");
}

} // namespace detail

/* Whether the check finds no address in T. */
template <class T>
inline constexpr bool is_shareable = detail::find_obstacle<T>() == detail::obstacle::none;

} // namespace hd

#endif
