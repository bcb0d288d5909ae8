/* Arenas: making objects in them, and walking them. Include <handled/handled.hpp>. */
#ifndef HANDLED_CXX_ARENA_HPP
#define HANDLED_CXX_ARENA_HPP

#include "../queue.h"
#include "object.hpp"
#include "pin.hpp"

#include <iterator>
#include <new>

namespace hd {

namespace detail {

/* Once it is forwarded, a literal 1 is only an int. So arguments convert quietly, as they do for
 * std::make_unique(), and an aggregate's last members may be left out. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wconversion"
#pragma GCC diagnostic ignored "-Wsign-conversion"
#pragma GCC diagnostic ignored "-Wnarrowing"
#pragma GCC diagnostic ignored "-Wmissing-braces"
#pragma GCC diagnostic ignored "-Wmissing-field-initializers"

template <class T, class... Arguments>
void construct_at(void *place, Arguments &&...arguments)
{
    if constexpr (std::is_constructible_v<T, Arguments...>)
        ::new (place) T(std::forward<Arguments>(arguments)...);
    else
        ::new (place) T{std::forward<Arguments>(arguments)...};
}

#pragma GCC diagnostic pop

} // namespace detail

/* The live handles of an arena that are of type T. It sends no request. Objects that come or go
 * meanwhile may or may not be seen, and one is seen from before its constructor has run. */
template <class T>
class handle_range : detail::process_local {
public:
    class iterator {
    public:
        using iterator_category = std::input_iterator_tag;
        using value_type = handle<T>;
        using difference_type = std::ptrdiff_t;
        using pointer = const handle<T> *;
        using reference = handle<T>;

        iterator() noexcept = default;

        reference operator*() const noexcept { return at_; }
        pointer operator->() const noexcept { return &at_; }

        iterator &operator++()
        {
            hd_handle next = at_.get();
            bool is_found = false;

            do
                is_found = detail::check_unless(-ENOENT, hd_arena_next(client_, arena_, &next));
            while (is_found && !std::is_void_v<T> &&
                   !client_ref(client_).try_deref(handle<T>(next)));
            at_ = handle<T>(is_found ? next : HD_NULL);
            return *this;
        }

        iterator operator++(int)
        {
            iterator before = *this;
            ++*this;
            return before;
        }

        bool operator==(const iterator &other) const noexcept { return at_ == other.at_; }
        bool operator!=(const iterator &other) const noexcept { return at_ != other.at_; }

    private:
        friend handle_range;

        hd_client *client_ = nullptr;
        hd_arena arena_{};
        handle<T> at_;
    };

    handle_range(client_ref connection, hd_arena walked) noexcept
    {
        before_first_.client_ = connection.get();
        before_first_.arena_ = walked;
    }

    iterator begin() const { return ++iterator(before_first_); }
    iterator end() const noexcept { return {}; }

private:
    iterator before_first_;
};

/* An arena that something else owns, or that is persistent. */
class arena_ref : detail::process_local {
public:
    arena_ref(client_ref connection, hd_arena existing) noexcept
        : client_(connection.get()), arena_(existing)
    {
    }

    /* Waits. ENOENT: no arena has the name. */
    static arena_ref open(client_ref connection, std::string_view name)
    {
        hd_arena found{};
        check(hd_arena_open(connection.get(), detail::terminated(name).c_str(), &found));
        return {connection, found};
    }

    /* The arena that a live object is in. */
    static arena_ref of(client_ref connection, handle<const void> member)
    {
        hd_arena found{};
        check(hd_arena_of(connection.get(), member.get(), &found));
        return {connection, found};
    }

    hd_arena get() const noexcept { return arena_; }
    client_ref client() const noexcept { return client_; }
    explicit operator bool() const noexcept { return arena_.raw != 0; }

    /* A new T, made from the arguments by its constructor, or else as an aggregate. If that throws,
     * the object is freed. */
    template <class T, class... Arguments>
    [[nodiscard]] object<T> make(Arguments &&...arguments) const
    {
        return {client_, construct<T>(HD_ALLOC_OWNED, std::forward<Arguments>(arguments)...)};
    }

    /* The same with no owner, as for the nodes of a shared structure. It lasts until somebody
     * destroys it, or the arena ends. */
    template <class T, class... Arguments>
    [[nodiscard]] handle<T> create(Arguments &&...arguments) const
    {
        return construct<T>(0, std::forward<Arguments>(arguments)...);
    }

    /* An object of zeroed bytes, with no type. */
    [[nodiscard]] object<> make_bytes(std::size_t size) const
    {
        return {client_, handle<>(allocate(size, nullptr, 0, HD_ALLOC_OWNED))};
    }

    /* By default a work queue for 1,024 messages. Name it, and open ends with hd::queue. */
    [[nodiscard]] handle<> create_queue(const hd_queue_options &options = {}) const
    {
        hd_handle made = HD_NULL;
        check(hd_queue_create(client_, arena_, &options, &made));
        return handle<>(made);
    }

    /* for (hd::handle<node> each : arena.all<node>()), and for (hd::handle<> each : arena). */
    template <class T>
    handle_range<T> all() const noexcept
    {
        return {client_, arena_};
    }

    handle_range<void>::iterator begin() const { return all<void>().begin(); }
    handle_range<void>::iterator end() const noexcept { return {}; }

    /* Waits. Every handle into the arena goes stale, and no destructor runs. */
    void destroy() const { check(hd_arena_destroy(client_, arena_)); }

protected:
    hd_client *client_;
    hd_arena arena_;

private:
    hd_handle allocate(std::size_t size, const char *type, std::uint32_t alignment,
                       std::uint32_t flags) const
    {
        hd_alloc_options options{};
        hd_handle made = HD_NULL;

        options.type = type;
        options.alignment = alignment;
        options.flags = flags;
        check(hd_alloc_with(client_, arena_, size, 1, &options, &made));
        return made;
    }

    template <class T, class... Arguments>
    handle<T> construct(std::uint32_t flags, Arguments &&...arguments) const
    {
        detail::require_shareable<T>();
        handle<T> made(allocate(sizeof(T), tag<T>(), alignof(T), flags));

        /* The bytes are zero already, and writing them again would touch every page. */
        if constexpr (sizeof...(Arguments) > 0 || !std::is_trivially_default_constructible_v<T>) {
            try {
                scope pins(client_);
                detail::construct_at<T>(pins.pin(handle<>(made.get())),
                                        std::forward<Arguments>(arguments)...);
            } catch (...) {
                (void)hd_free(client_, made.get());
                throw;
            }
        }
        return made;
    }
};

/* Makes an arena, and destroys it at the end of its own life. One with HD_ARENA_PERSISTENT is meant
 * to outlive the program, so only destroy() ends that. All of these wait. */
class arena : public arena_ref {
public:
    /* Unnamed, and private to this user. */
    explicit arena(client_ref connection) : arena(connection, hd_arena_options{}) {}

    /* `flags` are HD_ARENA_*. EEXIST: the name is taken. */
    arena(client_ref connection, std::string_view name, std::uint32_t flags = 0)
        : arena(connection, named(detail::terminated(name).c_str(), flags))
    {
    }

    arena(client_ref connection, const hd_arena_options &options) : arena_ref(connection, {})
    {
        check(hd_arena_create(client_, &options, &arena_));
        if (!(options.flags & HD_ARENA_PERSISTENT))
            owned_ = {client_, arena_.raw};
    }

    arena(arena &&other) noexcept
        : arena_ref(other.client_, std::exchange(other.arena_, {})), owned_(std::move(other.owned_))
    {
    }

    arena &operator=(arena &&other) noexcept
    {
        owned_ = std::move(other.owned_);
        client_ = other.client_;
        arena_ = std::exchange(other.arena_, {});
        return *this;
    }

    /* Leaves this empty. The arena then ends with the connection, unless it is persistent. */
    arena_ref release() noexcept
    {
        owned_.release();
        return {client_, std::exchange(arena_, {})};
    }

private:
    static hd_arena_options named(const char *name, std::uint32_t flags) noexcept
    {
        hd_arena_options options{};
        options.name = name;
        options.flags = flags;
        return options;
    }

    static void end_arena(hd_client *connection, hd_handle raw) noexcept
    {
        (void)hd_arena_destroy(connection, hd_arena{raw});
    }

    detail::owned_handle<end_arena> owned_;
};

} // namespace hd

#endif
