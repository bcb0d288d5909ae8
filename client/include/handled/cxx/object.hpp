/* An object with one owner. Include <handled/handled.hpp>. */
#ifndef HANDLED_CXX_OBJECT_HPP
#define HANDLED_CXX_OBJECT_HPP

#include "client.hpp"
#include "owner.hpp"

namespace hd {

class arena_ref;

namespace detail {

/* If this fails, the daemon frees the object when the connection ends. */
template <class T>
void destroy(hd_client *connection, hd_handle owned) noexcept
{
    try {
        client_ref(connection).destroy(handle<T>(owned));
    } catch (const error &) {
    }
}

} // namespace detail

/* As a std::unique_ptr, for an object in an arena: it destroys the object, and waits for the daemon
 * to free it. If the process dies first, the daemon frees it. arena.make<T>() gives one.
 *
 * Ownership is no lock, and others may still free the object. So each use checks the handle, and
 * throws ESTALE if it is gone. */
template <class T = void>
class object : detail::process_local {
public:
    object() noexcept = default;

    /* Takes an object over, whoever owned it before. Waits. */
    static object adopt(client_ref connection, hd::handle<T> target)
    {
        connection.deref(target);
        check(hd_adopt(connection.get(), target.get()));
        return object(connection, target);
    }

    /* Null only if this is empty. The type was checked once, so this is hd_deref(). */
    T *get() const
    {
        return *this ? static_cast<T *>(
                           detail::check_pointer(hd_deref(owned_.client(), owned_.get())))
                     : nullptr;
    }

    T *operator->() const { return get(); }
    std::add_lvalue_reference_t<T> operator*() const { return *get(); }
    explicit operator bool() const noexcept { return owned_.get() != HD_NULL; }

    std::size_t size() const { return *this ? client_ref(owned_.client()).size(handle()) : 0; }
    hd::handle<T> handle() const noexcept { return hd::handle<T>(owned_.get()); }

    /* Destroys the object now. */
    void reset() noexcept { owned_ = {}; }

    /* ---- Giving it up. Each leaves this empty, or throws and leaves it the owner. ---- */

    /* Lets the object outlive this process, until somebody destroys it. Waits. */
    [[nodiscard]] hd::handle<T> release()
    {
        if (*this)
            check(hd_disown(owned_.client(), owned_.get()));
        return hand_over();
    }

    /* The same, and binds the name to it in the same step. EEXIST: the name is bound. */
    hd::handle<T> publish(std::string_view name)
    {
        if (!*this)
            detail::throw_error(hd_fail(-EINVAL, "an empty hd::object cannot be published"));
        client_ref(owned_.client()).bind(name, handle());
        return hand_over();
    }

    /* For a handle that another process will adopt(). Until then the connection still owns the
     * object, so there is no moment at which a crash leaks it. */
    [[nodiscard]] hd::handle<T> hand_over() noexcept { return hd::handle<T>(owned_.release()); }

private:
    friend class arena_ref;

    object(client_ref connection, hd::handle<T> target) noexcept
        : owned_(connection.get(), target.get())
    {
    }

    detail::owned_handle<detail::destroy<T>> owned_;
};

} // namespace hd

#endif
