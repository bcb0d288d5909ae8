/* Reading values, such as JSON documents, in place. Include <handled/handled.hpp>. */
#ifndef HANDLED_CXX_VALUE_HPP
#define HANDLED_CXX_VALUE_HPP

#include "../value.h"
#include "client.hpp"

#include <iterator>

namespace hd {

template <class Item>
class value_iterator;
class member_range;

/* A view of one value. It, and the text that it gives, last as long as the guard that it came from.
 * Looking up what is not there gives a value that does not exist(), so look-ups can be chained. */
class value : detail::process_local {
public:
    value() noexcept = default;
    value(const hd_guard *open_guard, hd_view view) noexcept : guard_(open_guard), view_(view) {}

    hd_view get() const noexcept { return view_; }
    hd_type type() const noexcept { return hd_view_type(view_); }
    bool exists() const noexcept { return type() != HD_TYPE_INVALID; }
    bool is_null() const noexcept { return type() == HD_TYPE_NULL; }

    /* Elements of an array, members of an object, or bytes of a string. */
    std::size_t size() const noexcept { return hd_view_length(view_); }

    /* The value's own handle, which is stale if it has been collected. */
    hd::handle<> handle() const noexcept
    {
        return hd::handle<>(exists() ? hd_view_to_handle(guard_, view_) : HD_NULL);
    }

    value operator[](std::string_view key) const noexcept
    {
        return type() == HD_TYPE_OBJECT
                   ? value(guard_, hd_view_get(guard_, view_, key.data(), key.size()))
                   : value();
    }

    value operator[](std::size_t index) const noexcept
    {
        return {guard_, hd_view_at(guard_, view_, index)};
    }

    /* ---- These throw EINVAL for another type, and ENOENT if the value does not exist. ---- */

    bool as_bool() const { return hd_view_bool(expect(HD_TYPE_BOOL)); }
    std::int64_t as_int() const { return hd_view_int(expect(HD_TYPE_INT)); }

    /* Any number, since JSON spells 2.0 as 2. */
    double as_double() const
    {
        return type() == HD_TYPE_INT ? static_cast<double>(as_int())
                                     : hd_view_double(expect(HD_TYPE_DOUBLE));
    }

    std::string_view as_string() const { return {hd_view_text(expect(HD_TYPE_STRING)), size()}; }
    std::string_view as_bytes() const { return {hd_view_text(expect(HD_TYPE_BYTES)), size()}; }

    /* What an HD_TYPE_HANDLE holds. */
    template <class T = void>
    hd::handle<T> as_handle() const
    {
        return hd::handle<T>(hd_view_handle(expect(HD_TYPE_HANDLE)));
    }

    /* for (hd::value each : array). Over an object, this gives its values. */
    value_iterator<value> begin() const;
    value_iterator<value> end() const noexcept;

    /* for (auto [key, each] : object.members()), in the order of insertion. */
    member_range members() const;

private:
    template <class Item>
    friend class value_iterator;

    hd_view expect(hd_type expected) const
    {
        if (type() != expected)
            throw_wrong_type(expected);
        return view_;
    }

    [[noreturn, gnu::cold]] void throw_wrong_type(hd_type expected) const
    {
        detail::throw_error(exists()
                                ? hd_fail(-EINVAL, "wrong type: expected %s, but the value is %s",
                                          hd_type_name(expected), hd_type_name(type()))
                                : hd_fail(-ENOENT, "expected %s, but there is no such value",
                                          hd_type_name(expected)));
    }

    const hd_guard *guard_ = nullptr;
    hd_view view_{};
};

struct member {
    std::string_view key;
    hd::value value;
};

/* Item is `value` or `member`. */
template <class Item>
class value_iterator {
public:
    using iterator_category = std::input_iterator_tag;
    using value_type = Item;
    using difference_type = std::ptrdiff_t;
    using pointer = void;
    using reference = Item;

    value_iterator() noexcept = default;
    value_iterator(value container, std::size_t index) noexcept
        : container_(container), index_(index)
    {
    }

    Item operator*() const noexcept
    {
        if constexpr (std::is_same_v<Item, member>) {
            hd_view key = hd_view_key(container_.guard_, container_.view_, index_);
            return {{hd_view_text(key), hd_view_length(key)}, container_[index_]};
        } else {
            return container_[index_];
        }
    }

    value_iterator &operator++() noexcept
    {
        index_++;
        return *this;
    }

    value_iterator operator++(int) noexcept { return {container_, index_++}; }
    bool operator==(const value_iterator &other) const noexcept { return index_ == other.index_; }
    bool operator!=(const value_iterator &other) const noexcept { return index_ != other.index_; }

private:
    value container_;
    std::size_t index_ = 0;
};

class member_range : detail::process_local {
public:
    value_iterator<member> begin() const noexcept { return {object_, 0}; }
    value_iterator<member> end() const noexcept { return {object_, object_.size()}; }

private:
    friend class value;

    explicit member_range(value walked) noexcept : object_(walked) {}

    value object_;
};

inline value_iterator<value> value::begin() const
{
    if (type() != HD_TYPE_OBJECT)
        expect(HD_TYPE_ARRAY);
    return {*this, 0};
}

inline value_iterator<value> value::end() const noexcept
{
    return {*this, size()};
}

inline member_range value::members() const
{
    return member_range({guard_, expect(HD_TYPE_OBJECT)});
}

/* Keeps a value, and all that is reached from it, readable whatever others change. Each element is
 * the one before or after a change. A guard holds back its arena's garbage, so keep it short. It
 * nests like a scope, and cannot be moved. */
class guard : detail::process_local {
public:
    guard(client_ref connection, handle<const void> root_value)
    {
        check(hd_guard_open_at(connection.get(), root_value.get(), &guard_, &root_));
    }

    /* On what the name stands for, however often it is replaced meanwhile. Waits. */
    guard(client_ref connection, std::string_view name)
    {
        int result = 0;
        do
            result =
                hd_guard_open_at(connection.get(), connection.lookup(name).get(), &guard_, &root_);
        while (!detail::check_unless(-ESTALE, result));
    }

    guard(const guard &) = delete;
    guard &operator=(const guard &) = delete;
    ~guard() { hd_guard_close(&guard_); }

    value root() const &noexcept { return {&guard_, root_}; }
    value root() const && = delete; /* the value would outlive its guard */

    const hd_guard *get() const noexcept { return &guard_; }

private:
    hd_guard guard_;
    hd_view root_;
};

} // namespace hd

#endif
