/* What can be told at compile time from the name of a type. Include <handled/handled.hpp>.
 *
 * Compilers spell types differently, so a spelling may decide whether a program compiles, but is
 * never stored. tag.hpp makes the names that are. */
#ifndef HANDLED_CXX_SPELLING_HPP
#define HANDLED_CXX_SPELLING_HPP

#include <string_view>

namespace hd::detail {

/* g++ says "... [with T = int]", and clang++ "... [T = int]". */
template <class T>
constexpr const char *signature()
{
    return __PRETTY_FUNCTION__;
}

template <class T>
constexpr std::string_view spelling()
{
    std::string_view text = signature<T>();
    text.remove_prefix(text.find("T = ") + 4);
    text.remove_suffix(1);
    return text;
}

/* `prefix` is such as "std::". */
template <class T>
constexpr bool is_in_namespace(std::string_view prefix)
{
    return spelling<T>().substr(0, prefix.size()) == prefix;
}

/* Whether it is, or has as a template argument, a type that another source file could not name. */
template <class T>
constexpr bool is_nameless()
{
    for (const char *mark :
         {"{anonymous}", "(anonymous ", "<unnamed", "(unnamed ", "<lambda", "(lambda at "})
        if (spelling<T>().find(mark) != std::string_view::npos)
            return true;
    return false;
}

} // namespace hd::detail

#endif
