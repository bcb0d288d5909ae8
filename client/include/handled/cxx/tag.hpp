/* Type tags: what a typed handle checks on every use. Include <handled/handled.hpp>.
 *
 * A type's tag is its full name, such as "shop::box<unsigned long>". It is made from the name
 * that the C++ ABI gives the type, so it is the same under g++ and clang++, however the source
 * spells it. A tag says nothing about members: when a type's layout changes, rename it or give it a
 * new tag. */
#ifndef HANDLED_CXX_TAG_HPP
#define HANDLED_CXX_TAG_HPP

#include "../handled.h"
#include "spelling.hpp"

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cxxabi.h>
#include <memory>
#include <new>
#include <string>
#include <type_traits>
#include <typeinfo>

namespace hd {

/* Specialize this, beside the type, to choose its tag. To share a struct with C code that has
 * HD_DECLARE_HANDLE(point_handle, struct point), use the name of that handle type:
 *
 *     template <> inline constexpr const char *hd::custom_tag<point> = "point_handle";
 */
template <class T>
inline constexpr const char *custom_tag = "";

namespace detail {

/* Stored objects carry what the functions below have made, so their results must never change. */

template <class T>
const char *abi_name_of_pointer()
{
#ifdef __cpp_rtti
    return typeid(T *).name();
#else
    /* With -fno-rtti, what is thrown still has a name. */
    try {
        throw static_cast<T *>(nullptr);
    } catch (...) {
        return abi::__cxa_current_exception_type()->name();
    }
#endif
}

/* Only some demanglers write "> >", so that space is dropped. */
inline std::string demangle(const char *abi_name)
{
    int status = 0;
    std::unique_ptr<char, void (*)(void *)> text(
        abi::__cxa_demangle(abi_name, nullptr, nullptr, &status), std::free);
    if (status == -1)
        throw std::bad_alloc();

    std::string name;
    for (const char *at = text ? text.get() : abi_name; *at; at++)
        if (at[0] != ' ' || at[1] != '>')
            name += *at;
    return name;
}

inline std::uint64_t fnv1a(std::string_view text)
{
    std::uint64_t hash = 0xcbf29ce484222325U;
    for (char byte : text)
        hash = (hash ^ static_cast<unsigned char>(byte)) * 0x100000001b3U;
    return hash;
}

/* Has no destructor, so that tags still work in the destructors of static objects. */
struct tag_text {
    char text[HD_TAG_MAX_BYTES + 1];
};

/* A name that is too long keeps its start, followed by '#' and a hash of the whole. */
[[gnu::cold, gnu::noinline]] inline tag_text make_tag(const char *pointer_abi_name)
{
    constexpr int start_bytes = HD_TAG_MAX_BYTES - 17;
    std::string name = demangle(pointer_abi_name + 1); /* past the 'P' of the pointer */
    tag_text made{};

    if (name.size() <= HD_TAG_MAX_BYTES)
        name.copy(made.text, name.size());
    else
        std::snprintf(made.text, sizeof(made.text), "%.*s#%016llx", start_bytes, name.c_str(),
                      static_cast<unsigned long long>(fnv1a(name)));
    return made;
}

} // namespace detail

/* The text lasts as long as the program. `const T` has the tag of T. */
template <class T>
const char *tag()
{
    if constexpr (!std::is_same_v<T, std::remove_cv_t<T>>) {
        return tag<std::remove_cv_t<T>>();
    } else if constexpr (!std::string_view(custom_tag<T>).empty()) {
        static_assert(std::string_view(custom_tag<T>).size() <= HD_TAG_MAX_BYTES,
                      "handled: a custom tag can have at most 127 bytes");
        return custom_tag<T>;
    } else {
        static_assert(
            !detail::is_nameless<T>(),
            "handled: this type is unnamed or in an anonymous namespace, so its tag could "
            "be another type's too; move it out, or specialize hd::custom_tag");
        static const detail::tag_text made = detail::make_tag(detail::abi_name_of_pointer<T>());
        return made.text;
    }
}

} // namespace hd

#endif
