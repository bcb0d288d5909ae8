/* Holding an object's bytes while others may free it. Include <handled/handled.hpp>.
 *
 * Neither way sends a request or keeps writers out. A pin is the one to reach for; a scope is
 * faster, for loops. <handled/scope.h> has the rules. */
#ifndef HANDLED_CXX_PIN_HPP
#define HANDLED_CXX_PIN_HPP

#include "client.hpp"
#include "owner.hpp"

namespace hd {

template <class T>
class pin;

template <class T>
pin<T> try_pin(client_ref connection, handle<T> target);

namespace detail {

inline void release(hd_client *connection, hd_handle retained) noexcept
{
    (void)hd_release(connection, retained);
}

} // namespace detail

/* Keeps one object's bytes until it is destroyed, on any thread. It is a retain of the C library.
 */
template <class T = void>
class pin : detail::process_local {
public:
    pin() noexcept = default;

    /* ESTALE: the object is gone. EINVAL: it has another type. */
    pin(client_ref connection, hd::handle<T> target) : pin(try_pin(connection, target))
    {
        detail::check_pointer(data_);
    }

    /* Pins what the name stands for, however often it is replaced meanwhile. */
    pin(client_ref connection, std::string_view name)
    {
        while (!(*this = try_pin(connection, connection.lookup<T>(name))))
            detail::check_unless(-ESTALE, hd_last_code());
    }

    pin(pin &&other) noexcept { *this = std::move(other); }

    pin &operator=(pin &&other) noexcept
    {
        retained_ = std::move(other.retained_);
        data_ = std::exchange(other.data_, nullptr);
        size_ = std::exchange(other.size_, 0);
        return *this;
    }

    T *get() const noexcept { return data_; }
    T *operator->() const noexcept { return data_; }
    std::add_lvalue_reference_t<T> operator*() const noexcept { return *data_; }
    explicit operator bool() const noexcept { return data_ != nullptr; }

    /* How many bytes get() leads to: sizeof(T), or for pin<>, all of the object's. */
    std::size_t size() const noexcept { return size_; }

    /* It goes stale if the object is freed, though the bytes stay. */
    hd::handle<T> handle() const noexcept { return hd::handle<T>(retained_.get()); }

    void reset() noexcept { *this = pin(); }

private:
    friend pin try_pin<T>(client_ref, hd::handle<T>);

    detail::owned_handle<detail::release> retained_;
    T *data_ = nullptr;
    std::size_t size_ = 0;
};

/* An empty pin in place of an exception; hd_last_error() says why. */
template <class T>
pin<T> try_pin(client_ref connection, handle<T> target)
{
    pin<T> pinned;
    std::size_t size = 0;
    void *data = nullptr;

    /* A handle's type and size never change, so they can be checked before the bytes are held. */
    if (!connection.try_deref(target))
        return pinned;
    if constexpr (!std::is_void_v<T>)
        size = sizeof(T);
    else if (hd_size(connection.get(), target.get(), &size) < 0)
        return pinned;
    if (hd_retain(connection.get(), target.get(), &data) < 0)
        return pinned;
    pinned.retained_ = {connection.get(), target.get()};
    pinned.data_ = static_cast<T *>(data);
    pinned.size_ = size;
    return pinned;
}

/* Keeps all that it has pinned until its block ends. Scopes nest on one thread, so one cannot be
 * moved, and must not be kept across a coroutine's suspension. */
class scope : detail::process_local {
public:
    explicit scope(client_ref connection) : client_(connection)
    {
        check(hd_scope_open(connection.get(), &scope_));
    }

    scope(const scope &) = delete;
    scope &operator=(const scope &) = delete;
    ~scope() { hd_scope_close(&scope_); }

    /* Null as for try_deref(). Each call takes a slot, so open the scope inside a long loop. */
    template <class T>
    T *try_pin(handle<T> target)
    {
        if constexpr (!std::is_void_v<T>) {
            if (!client_.try_deref(target))
                return nullptr;
        }
        return static_cast<T *>(hd_pin(&scope_, target.get()));
    }

    template <class T>
    T *pin(handle<T> target)
    {
        return detail::check_pointer(try_pin(target));
    }

    hd_scope *get() noexcept { return &scope_; }

private:
    client_ref client_;
    hd_scope scope_;
};

} // namespace hd

#endif
