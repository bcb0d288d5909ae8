/* JSON documents and their values. */
#include "tests/cxx/support.hpp"

static hd::document load_config()
{
    hd::document config(client, "config");
    config.load(
        R"({"name": "a\u0000b", "ports": [80, 443], "ratio": 0.5, "on": true, "no": null})");
    return config;
}

CXX_TEST(range_for_walks_arrays_and_objects_in_place)
{
    hd::document config = load_config();
    hd::guard reading = config.read();
    std::string seen;

    config.load("1"); /* the guard keeps the old one */
    for (hd::value port : reading.root()["ports"])
        seen += std::to_string(port.as_int()) + " ";
    for (auto [key, each] : reading.root().members())
        seen += std::string(key) + ":" + std::to_string(each.size()) + " ";
    EXPECT(seen == "80 443 name:3 ports:2 ratio:0 on:0 no:0 ");
    EXPECT(std::distance(reading.root().begin(), reading.root().end()) == 5);
}

CXX_TEST(a_value_gives_its_own_type_and_throws_for_another)
{
    hd::guard reading = load_config().read();
    hd::value root = reading.root();

    EXPECT(root["name"].as_string() == std::string_view("a\0b", 3) && root["on"].as_bool());
    EXPECT(root["ratio"].as_double() == 0.5 && root["ports"][0].as_double() == 80);
    EXPECT(root["no"].is_null() && root["no"].exists());
    EXPECT(!root["absent"]["deeper"][3].exists() && !root["ports"][2].exists());
    EXPECT(!root["ports"]["key"].exists() && !root["absent"].handle());
    THROWS(EINVAL, "expected int", root["ratio"].as_int());
    THROWS(EINVAL, "expected array", root["name"].begin());
    THROWS(EINVAL, "expected object", root["ports"].members());
    THROWS(ENOENT, "no such value", root["absent"].as_string());
    THROWS(ENOENT, "absent", hd::guard(client, "absent"));

    hd::guard inner(client, root["ports"].handle());
    EXPECT(inner.root()[1].as_int() == 443);
}

CXX_TEST(a_document_is_changed_by_pointer_patch_and_merge)
{
    hd::document config = load_config();

    config.set("/ports/-", "8080");
    config.erase("/name");
    config.merge(R"({"ratio": null, "no": null})");
    config.patch(R"([{"op": "replace", "path": "/on", "value": false}])");
    EXPECT(config.increment("/visits") == 1 && config.increment("/visits", 4) == 5);
    THROWS(EINVAL, "line 1", config.load("{"));
    THROWS(EAGAIN, "", config.patch(R"([{"op": "test", "path": "/on", "value": true}])"));
    EXPECT(config.json() == R"({"ports":[80,443,8080],"on":false,"visits":5})");
    config.load("[1,] // relaxed", HD_JSON_RELAXED);
    EXPECT(config.json("/0") == "1");
    config.drop();
    THROWS(ENOENT, "config", config.json());
}

CXX_TEST(a_snapshot_gives_only_what_the_reader_made_of_a_single_moment)
{
    hd::client writer;
    hd::document pair(client, "pair");
    int calls = 0;

    pair.load(R"({"a": 1, "b": 1})");
    int64_t sum = pair.snapshot([&](hd::value root) {
        int64_t a = root["a"].as_int();
        if (calls++ == 0)
            hd::document(writer, "pair").merge(R"({"a": 2, "b": 2})");
        if (a != root["b"].as_int())
            throw std::logic_error("a mix of two moments");
        return a + root["b"].as_int();
    });
    EXPECT(sum == 4 && calls > 1);
    THROWS(ENOENT, "no such value", pair.snapshot([](hd::value root) { root["c"].as_int(); }));
}

CXX_TEST(the_manuals_tour_runs)
{
    outcome run = shell("%s/examples/tour", build_directory());

    ck_assert_msg(run.status == 0, "%s", run.err);
    ck_assert_str_eq(run.out, "1\n2\n3\nworking on a.jpg\nhttp is on 80\nhttps is on 443\n");
}
