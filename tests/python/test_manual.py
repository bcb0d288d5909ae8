"""Every example and link in README.md and docs/*.md.

A fenced block is checked according to its language. One that has no check here, and is not in
NOT_RUN, fails.
"""

import contextlib
import os
import pwd
import re
import socket
import struct
import subprocess
import sys
import textwrap

import pytest

from support import BUILD, ROOT, run, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)

# Blocks are known by how they start.
NOT_RUN = {
    "make demo\nmake test": "it runs this test; the process test `demo` runs the demo",
    "make deb": "it installs for the whole machine; see make test-package and test-systemd",
    "make && sudo make install": "the same",
    "systemctl --user": "it needs systemd; see make test-systemd",
    "sudo systemctl stop": "the same",
    "sudo systemctl enable --now handled-save": "the same",
    "docker run": "it needs Docker",
    "apiVersion:": "it needs Kubernetes",
    "build/fuzz/recovery": "it needs an input that fails",
    "   a client process": "a diagram",
    "63       ": "a diagram",
    "[capacity, if flagged]": "a diagram",
}
FOLLOWED_BY = {
    'HANDLED_OPTIONS="--max-bytes': "handled $HANDLED_OPTIONS --run true",
    'HANDLED_OPTIONS="--fence': "handled $HANDLED_OPTIONS --run true",
}
PRECEDED_BY = {"$ handlectl free latest": ["camera", "viewer"]}

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def entry_for(text, table, default=None):
    return next((value for start, value in table.items() if text.startswith(start)), default)


def blocks(page):
    return FENCED.findall(page.read_text())


def prose(page):
    return FENCED.sub("", page.read_text())


def links(page):
    """The file and the anchor of each relative link."""
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def comparable(output):
    """Its words, but for the ids of processes and clients."""
    output = re.sub(r"^ *\d+ +\d+ (?= *\S+ +(camera|viewer) )", "", output, flags=re.MULTILINE)
    return [line.split() for line in re.sub(r"\[\d+\]", "", output).splitlines()]


class Reader:
    """Follows one page from the top, in a built checkout and a home of its own."""

    def __init__(self, page, home, processes):
        self.page, self.home, self.processes = page, home, processes
        self.python_so_far = ""
        self.environment = {
            "HOME": str(home),
            "PATH": f"{BUILD}/bin:/usr/bin:/bin",
            "MAKEFLAGS": "--silent",
            "HANDLED_SOCKET": os.environ["HANDLED_SOCKET"],
        }
        for name in "Makefile", "client", "daemon", "docs", "proto", "shm", "systemd", "tests":
            (home / name).symlink_to(ROOT / name)
        (home / "build").mkdir()
        for name in "bin", "examples", "generated", "lib", "objects", "tests":
            (home / "build" / name).symlink_to(BUILD / name)
        (home / "photo.jpg").write_bytes(bytes(3 << 20))

    def shell(self, script):
        return run("bash", "-euo", "pipefail", "-c", script, cwd=self.home, env=self.environment)

    def start(self, role):
        command = [sys.executable, ROOT / "tests/python/tour.py", BUILD / "lib/libhandled.so", role]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.processes.enter_context(process).stdout.readline() == b"ready\n"

    def check_c(self, text):
        """It is quoted, at any indentation, from an example that the page links to."""
        sources = [path.read_text() for path, _ in links(self.page) if path.match("examples/*.c")]
        quotes = ["\n" + textwrap.indent(textwrap.dedent(text), "    " * n) for n in range(4)]
        assert any(quote in "\n" + source for quote in quotes for source in sources), text

    def check_python(self, text):
        self.python_so_far += text
        run_python(self.python_so_far)

    def check_sh(self, text):
        self.shell(text + entry_for(text, FOLLOWED_BY, ""))

    def check_console(self, text):
        """Each command prints what follows it."""
        user = pwd.getpwuid(os.getuid()).pw_name
        assert text.startswith("$ ")
        for role in entry_for(text, PRECEDED_BY, []):
            self.start(role)
        for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
            command, _, shown = step.partition("\n")
            assert comparable(self.shell(command)) == comparable(shown.replace("root", user))

    def check_hex(self, text):
        """It is a request, and the reply has its id and no error."""
        request = bytes.fromhex("".join(line.split("  ")[0] for line in text.splitlines()))
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(self.environment["HANDLED_SOCKET"])
            connection.sendall(request)
            [length] = struct.unpack("<I", connection.recv(4, socket.MSG_WAITALL))
            reply = connection.recv(length, socket.MSG_WAITALL)
        decode = ["protoc-c", "--decode=wire.Reply", "proto/handled.proto"]
        fields = subprocess.check_output(decode, input=reply, cwd=ROOT).decode()
        assert fields.startswith("id: 1\n") and "welcome {" in fields and "error" not in fields


@every_page
def test_the_examples_work_as_shown(page, request, tmp_path):
    examples = [block for block in blocks(page) if not entry_for(block[1], NOT_RUN)]
    assert "```" not in prose(page)
    assert not re.search(r"\n\n {4}", prose(page)), "an indented block would escape this test"
    if not examples:
        return
    request.getfixturevalue("daemon")
    with contextlib.ExitStack() as processes:
        reader = Reader(page, tmp_path, processes)
        for language, text in examples:
            check = getattr(reader, f"check_{language}", None)
            assert check, f"this block has no check, and is not in NOT_RUN:\n{text}"
            check(text)


def test_every_exception_is_for_one_block():
    texts = [text for page in PAGES for _, text in blocks(page)]
    for start in [*NOT_RUN, *FOLLOWED_BY, *PRECEDED_BY]:
        assert sum(text.startswith(start) for text in texts) == 1, start


def test_every_c_example_runs(daemon):
    sources = list(ROOT.glob("docs/examples/*.c"))
    assert sources
    for source in sources:
        assert run(BUILD / "examples" / source.stem)


@every_page
def test_links_lead_somewhere(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def test_the_readme_links_to_every_page():
    assert set(PAGES[1:]) <= {path for path, _ in links(PAGES[0])}


def test_the_pages_name_only_what_the_headers_have():
    name = re.compile(r"\b(?:hd|HD|npk)_\w*[^\W_]\b")
    headers = "".join(path.read_text() for path in ROOT.glob("client/include/handled/*.h"))
    for page in PAGES:
        assert set(name.findall(page.read_text())) <= set(name.findall(headers)), page
