"""JSON text in and out, long integers, and the choice of an arena."""

import enum
import json
import math
import os

import numpy
import pytest

import handled

DATA = {"text": 'größe \0 🙂 "', "list": [None, True, -1, 0.1, 1.0, {}], "id": 2**64 - 1}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32-be"])
def test_a_file_loads_and_is_written_out_again(client, tmp_path, encoding):
    path = tmp_path / "data.json"
    path.write_text(json.dumps(DATA, ensure_ascii=False), encoding)
    client.load_json("data", path)
    view = client.document("data")
    assert repr(view.to_python()) == repr(json.loads(view.to_json())) == repr(DATA)
    assert view["list"].to_json() == "[null,true,-1,0.1,1.0,{}]"
    assert view["list"].to_json(pretty=True) == json.dumps(DATA["list"], indent=2)


@pytest.mark.parametrize("option, extension, text, written", [
    ("lines", ".jsonl", '{"a": 1}\r\n\r\n2\r\n', '{"a":1}\n2'),
    ("relaxed", ".jsonc", "[1, /* two */ -Infinity,]", "[1,-Infinity]"),
])
def test_other_forms_need_their_option_or_extension(
    client, tmp_path, option, extension, text, written
):
    plain, telling = tmp_path / "data.json", tmp_path / f"data{extension}"
    plain.write_text(text)
    telling.write_text(text)
    with pytest.raises(handled.InvalidError, match=f"line .*{option}=True"):
        client.load_json("refused", plain)
    client.load_json("by option", plain, **{option: True})
    client.load_json("by extension", telling)
    client.load_json_text("from text", text, **{option: True})
    assert len(client.names()) == 3
    for name in client.names():
        assert client.document(name).to_json(**{option: True}) == written


def test_what_json_cannot_spell_is_refused_with_its_place(client):
    for value, message in (math.nan, '"/a/0".*relaxed=True'), (b"", 'bytes, at "/a/0"'):
        client.publish("data", {"a": [value]})
        view = client.document("data")
        with pytest.raises(handled.InvalidError, match=message):
            view.to_json()
    client.close()
    for call in view.to_json, view.to_python:
        with pytest.raises(handled.ClosedError):
            call()


def test_integers_of_any_length_come_back_exactly(client):
    numbers = [2**63, -(2**63) - 1, 10**640, -(10**9000) - 7, 7**20_000]
    client.publish("numbers", numbers)
    client.load_json_text("again", client.document("numbers").to_json())
    assert list(client.document("numbers")) == client.document("again").to_python() == numbers
    client.publish("numbers", [-(10**9000) - 7])
    assert client.document("numbers").to_json() == "[-1" + "0" * 8999 + "7]"
    client.publish("kinds", [numpy.uint64(2**64 - 1), enum.IntEnum("Big", {"a": 2**70}).a, 1e30])
    assert repr(client.document("kinds").to_python()) == repr([2**64 - 1, 2**70, 1e30])


def test_documents_can_share_an_arena(client, tmp_path):
    (path := tmp_path / "c.json").write_text("[3]")
    client.publish("a", [1], arena="small", mode=0o640, group=os.getgid())
    client.load_json_text("b", b"[2]", arena="small", mode=0o640)
    client.load_json("c", path, arena="small")
    arenas = {client.arena_of(client.lookup(name)).reference for name in "abc"}
    assert arenas == {client.open_arena("small").reference}
    for different in {"mode": 0o600}, {"group": os.getgid() + 1}:
        with pytest.raises((FileExistsError, PermissionError)):
            client.publish("d", [4], arena="small", **different)
    assert [client.document(name) for name in sorted(client.names())] == [[1], [2], [3]]


def test_the_error_at_the_limit_of_arenas_names_the_keyword(monkeypatch):
    monkeypatch.setenv("HANDLED_TEST_IDS", "2")
    with handled.local() as client:
        client.publish("a", [1], arena="small")
        client.publish("b", [2])
        for make in client.publish, client.load_json_text:
            with pytest.raises(OSError, match="into one arena, with arena=NAME"):
                make("c", "3")
            make("c", "3", arena="small")
            client.unbind("c")


def test_a_late_error_in_a_large_text_changes_nothing(client):
    rows = [{"id": n, "tags": [str(n), None]} for n in range(10_000)]
    text = json.dumps(rows)
    client.load_json_text("rows", text)
    with pytest.raises(handled.InvalidError, match=f"column {len(text)}"):
        client.load_json_text("rows", text[:-1] + "}")
    assert client.document("rows").to_python() == rows
