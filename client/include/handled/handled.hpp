/* handled for C++17. It is all inline, over the C library, whose headers give each call's rules.
 *
 *     struct point { double x, y; };
 *
 *     hd::client client;
 *     hd::arena arena(client);
 *     hd::object<point> origin = arena.make<point>(0.0, 0.0);
 *     hd::handle<point> handle = origin.handle();     // 64 bits, good in any process
 *     client.deref(handle)->x += 1;
 *
 * These rules hold throughout:
 *
 * - A failure throws hd::error, which is a std::system_error. Where finding nothing is an ordinary
 *   outcome, the call has a twin named try_*, which gives a null or empty result for that.
 * - client, arena, object, pin, queue and message each own one thing. They move, and do not copy.
 *   One that was moved from is empty: it is false, and may only be assigned to or destroyed.
 * - Their destructors never throw. In a forked child they leave alone what is the parent's.
 * - A client must outlive all that was made with it, and a queue end must outlive its messages.
 * - get() gives what the C functions take. client_ref and arena_ref wrap what C code has made.
 *
 * Nothing in hd::detail is for direct use. */
#ifndef HANDLED_HPP
#define HANDLED_HPP

#if __cplusplus < 201703L
#error "<handled/handled.hpp> needs C++17 or later: compile with -std=c++17"
#else

#include "cxx/arena.hpp"
#include "cxx/client.hpp"
#include "cxx/document.hpp"
#include "cxx/error.hpp"
#include "cxx/handle.hpp"
#include "cxx/object.hpp"
#include "cxx/pin.hpp"
#include "cxx/queue.hpp"
#include "cxx/shareable.hpp"
#include "cxx/tag.hpp"
#include "cxx/value.hpp"

#endif
#endif
