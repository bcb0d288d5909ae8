/* JSON documents. Include <handled/handled.hpp>; <handled/json.h> has the rules. */
#ifndef HANDLED_CXX_DOCUMENT_HPP
#define HANDLED_CXX_DOCUMENT_HPP

#include "../json.h"
#include "owner.hpp"
#include "pin.hpp"
#include "value.hpp"

#include <cstdlib>
#include <exception>
#include <memory>
#include <optional>

namespace hd {

/* A name that stands for a value. This owns nothing, and the document need not exist yet. Each call
 * waits, and each change is atomic. A pointer is as in RFC 6901, where "" is the whole document.
 *
 * All but read() and snapshot() need the companion library: handled::json in CMake, and
 * handled-json in pkg-config. */
class document : detail::process_local {
public:
    document(client_ref connection, std::string_view document_name)
        : client_(connection.get()), name_(detail::terminated(document_name))
    {
    }

    const std::string &name() const noexcept { return name_; }

    /* ---- Reading ---- */

    /* In place:  hd::guard reading = config.read();  reading.root()["workers"].as_int(); */
    [[nodiscard]] guard read() const { return {client_, name_}; }

    /* Returns what `reader`, given the root, makes of the document as it was at a single moment.
     * Beside a writer it is called again until it has seen one, and what the earlier calls returned
     * or threw is dropped. Its result must not refer to the values. */
    template <class Reader>
    auto snapshot(Reader &&reader) const
    {
        using result = std::decay_t<std::invoke_result_t<Reader &, value>>;

        if constexpr (std::is_void_v<result>) {
            read_one_moment(reader);
        } else {
            std::optional<result> last;
            read_one_moment([&](value root) { last.emplace(reader(root)); });
            return result(std::move(*last));
        }
    }

    /* As JSON text, of a single moment. `flags` are HD_JSON_*. */
    std::string json(std::string_view pointer = "", unsigned flags = 0) const
    {
        char *text = nullptr;
        std::size_t length = 0;

        check(hd_json_get(client_, name_.c_str(), detail::terminated(pointer).c_str(), flags, &text,
                          &length));
        std::unique_ptr<char, void (*)(void *)> owned(text, std::free);
        return {text, length};
    }

    /* ---- Changing. `text` is JSON; if it is malformed, EINVAL tells the line and column. ---- */

    /* Makes or replaces the document, which outlives this process. */
    void load(std::string_view text, unsigned flags = 0,
              const hd_publish_options &options = {}) const
    {
        check(hd_json_load_with(client_, name_.c_str(), text.data(), text.size(), flags, &options));
    }

    /* Replaces what the pointer leads to, adds a missing last key, or with a last "-" appends. */
    void set(std::string_view pointer, std::string_view text) const
    {
        check(hd_json_set(client_, name_.c_str(), detail::terminated(pointer).c_str(), text.data(),
                          text.size()));
    }

    void erase(std::string_view pointer) const
    {
        check(hd_json_delete(client_, name_.c_str(), detail::terminated(pointer).c_str()));
    }

    /* Returns the sum. A missing last key starts at 0. */
    std::int64_t increment(std::string_view pointer, std::int64_t by = 1) const
    {
        std::int64_t sum = 0;
        check(hd_json_increment(client_, name_.c_str(), detail::terminated(pointer).c_str(), by,
                                &sum));
        return sum;
    }

    /* RFC 6902. EAGAIN: a "test" found another value. */
    void patch(std::string_view text) const
    {
        check(hd_json_patch(client_, name_.c_str(), text.data(), text.size()));
    }

    /* RFC 7396. */
    void merge(std::string_view text) const
    {
        check(hd_json_merge(client_, name_.c_str(), text.data(), text.size()));
    }

    /* Removes the document. */
    void drop() const { check(hd_json_drop(client_, name_.c_str())); }

private:
    /* An exception must not pass through C, so it waits until the library has returned. */
    template <class Reader>
    void read_one_moment(Reader &&reader) const
    {
        struct attempt {
            Reader &read;
            std::exception_ptr thrown;
        } last{reader, nullptr};

        auto call = [](void *context, const hd_guard *open_guard, hd_view root) noexcept {
            attempt &current = *static_cast<attempt *>(context);
            try {
                current.thrown = nullptr;
                current.read(value(open_guard, root));
            } catch (...) {
                current.thrown = std::current_exception();
            }
            return 0;
        };

        hd_handle root = HD_NULL;
        check(hd_name_retain(client_, name_.c_str(), &root));
        detail::owned_handle<detail::release> retained(client_, root);
        check(hd_value_snapshot(client_, root, call, &last));
        if (last.thrown)
            std::rethrow_exception(last.thrown);
    }

    hd_client *client_;
    std::string name_;
};

} // namespace hd

#endif
