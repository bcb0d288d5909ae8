"""Reads README.md and docs/*.md, and does what their examples say.

A fenced block is checked according to its language. One that has no check here, and is not in
NOT_RUN, fails.
"""

import contextlib
import os
import pwd
import re
import select
import signal
import socket
import struct
import subprocess
import sys
import textwrap

from support import BUILD, PATIENCE_SECONDS, ROOT, run, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RECIPES = ROOT / "docs/recipes.md"
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)

# Blocks are known by how they start.
NOT_RUN = {
    "make demo\nmake test": "it runs this test; the process test `demo` runs the demo",
    "make examples\nexport": "it opens a shell; the test gives every page the same surroundings",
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

# Headings. These start a web server or a C++ compiler, so they are left to `make test-setups`.
SLOW_RECIPES = [
    "A document and a counter for gunicorn's workers",
    "A C++ structure under a robust mutex",
]


def entry_for(text, table, default=None):
    return next((value for start, value in table.items() if text.startswith(start)), default)


def sections(page):
    """The text under each second-level heading. What comes before the first is under ""."""
    parts = ["", *re.split(r"^## (.*)", page.read_text(), flags=re.MULTILINE)]
    assert len(set(parts[::2])) == len(parts[::2]), "a heading is there twice"
    return dict(zip(parts[::2], parts[1::2]))


def blocks_to_run(text):
    return [block for block in FENCED.findall(text) if not entry_for(block[1], NOT_RUN)]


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
        self.python_so_far = self.exports = ""
        self.background = None
        self.environment = {
            "HOME": str(home),
            "PATH": f"{BUILD}/bin:/usr/bin:/bin",
            "PYTHONPATH": os.environ["PYTHONPATH"],
            "PYTHONDONTWRITEBYTECODE": "1",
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
        script = self.exports + script
        return run("bash", "-euo", "pipefail", "-c", script, cwd=self.home, env=self.environment)

    def start(self, role):
        command = [sys.executable, ROOT / "tests/python/tour.py", BUILD / "lib/libhandled.so", role]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.processes.enter_context(process).stdout.readline() == b"ready\n"

    def start_in_background(self, command):
        """It lasts until the end of the page, with any children that it has."""
        process = self.background = subprocess.Popen(
            ["bash", "-c", command], cwd=self.home, env=self.environment, start_new_session=True,
            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, bufsize=0,
        )
        self.processes.enter_context(process)
        self.processes.callback(os.killpg, process.pid, signal.SIGKILL)

    def line_from_background(self):
        assert select.select([self.background.stdout], [], [], PATIENCE_SECONDS)[0]
        return self.background.stdout.readline().decode()

    def linked_examples(self):
        files = [path for path, _ in links(self.page) if path.is_file()]
        return [path.read_text() for path in files if ROOT / "docs/examples" in path.parents]

    def check_quoted(self, text):
        """It is quoted, at any indentation, from an example that the page links to."""
        sources = self.linked_examples()
        quotes = ["\n" + textwrap.indent(textwrap.dedent(text), "    " * n) for n in range(4)]
        assert any(quote in "\n" + source for quote in quotes for source in sources), text

    check_c = check_cpp = check_cmake = check_quoted

    def check_python(self, text):
        """It goes on from the blocks before it. A recipe is a whole file, which a command runs."""
        if self.page == RECIPES:
            assert text in self.linked_examples(), text
        else:
            self.python_so_far += text
            run_python(self.python_so_far)

    def check_sh(self, text):
        self.shell(text + entry_for(text, FOLLOWED_BY, ""))

    def check_console(self, text):
        """Each command is followed by what it prints, and then by what it makes a command in
        the background print."""
        user = pwd.getpwuid(os.getuid()).pw_name
        assert text.startswith("$ ")
        for role in entry_for(text, PRECEDED_BY, []):
            self.start(role)
        for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
            command, _, shown = step.partition("\n")
            output = ""
            if command.startswith("export "):
                self.exports += command + "\n"
            elif command.endswith(" &"):
                self.start_in_background(command.removesuffix(" &"))
            else:
                output = self.shell(command)
            if self.background:
                for _ in shown.splitlines()[len(output.splitlines()):]:
                    output += self.line_from_background()
            assert comparable(output) == comparable(shown.replace("root", user))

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


def follow(page, examples, home):
    with contextlib.ExitStack() as processes:
        reader = Reader(page, home, processes)
        for language, text in examples:
            check = getattr(reader, f"check_{language}", None)
            assert check, f"this block has no check, and is not in NOT_RUN:\n{text}"
            check(text)
