"""Builds the package, in one of two ways.

In the repository, the wheel is self-contained: the libraries are linked into the extension, and the
daemon and handlectl lie beside it. With HANDLED_USE_SYSTEM=1, or where this folder stands alone, it
uses the libhandled that pkg-config finds.
"""

import glob
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent.parent.parent
PACKAGES = ROOT / ".ci/packages"
IS_SELF_CONTAINED = PACKAGES.exists() and os.environ.get("HANDLED_USE_SYSTEM", "0") in ("", "0")

PROGRAMS = "handled", "handlectl"
ARCHIVES = "libhandled-json.a", "libhandled.a"

# The shared libraries that a machine cannot be expected to have, and the wheel therefore carries.
CARRIED = re.compile(r"^\s*(lib(?:protobuf-c|uring|xxhash)\.so\S*) => (/.*) \(0x", re.MULTILINE)


def pkg_config(option: str, *packages: str) -> list[str]:
    command = [os.environ.get("PKG_CONFIG", "pkg-config"), option, *packages]
    try:
        return shlex.split(subprocess.check_output(command, text=True))
    except (OSError, subprocess.CalledProcessError) as error:
        raise SystemExit(
            f"cannot find libhandled ({error}). Install it and pkg-config first, and if it is "
            "under a prefix of your own, set PKG_CONFIG_PATH=PREFIX/lib/pkgconfig."
        )


def version() -> str:
    if not IS_SELF_CONTAINED:
        return pkg_config("--modversion", "handled")[0]
    header = (ROOT / "client/include/handled/base.h").read_text()
    return str(re.findall(r'#define HD_VERSION "(.*)"', header)[0])


def advice() -> str:
    """What to install. It is given only after a failure, since the tools can come from anywhere."""
    def packages(option: str) -> str:
        command = ["sh", str(PACKAGES), option, "build", "python"]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout.strip()

    if not shutil.which("dpkg-query"):
        return f"It needs what Debian calls: {packages('--list')}"
    if missing := packages("--missing"):
        return f"Packages are missing. As root, run: apt-get update && apt-get install -y {missing}"
    return "No package is missing; the messages above have the cause."


class BuildEverything(build_ext):
    def build_extension(self, extension: Extension) -> None:
        build = Path(self.build_temp).resolve() / "make"
        try:
            self.make(build)
            extension.extra_objects = [str(build / "lib" / name) for name in ARCHIVES]
            super().build_extension(extension)
        except Exception as error:
            raise SystemExit(f"cannot build handled: {error}\n{advice()}")
        self.carry(build, Path(self.get_ext_fullpath(extension.name)).parent)

    def make(self, build: Path) -> None:
        environment = {name: value for name, value in os.environ.items() if name[:4] != "MAKE"}
        settings = {
            "BUILD": build,
            "PYTHON": "/nonexistent",
            "CFLAGS": f"-O2 {os.environ.get('CFLAGS', '')}",
            "LDFLAGS": f"-s -Wl,-rpath,'$$ORIGIN/../lib' {os.environ.get('LDFLAGS', '')}",
        }
        command = ["make", "-s", "-C", str(ROOT), f"-j{len(os.sched_getaffinity(0))}"]
        command += [f"{name}={value}" for name, value in settings.items()]
        command += [f"{build}/bin/{name}" for name in PROGRAMS]
        command += [f"{build}/lib/{name}" for name in ARCHIVES]
        if subprocess.run(command, env=environment).returncode != 0:
            raise RuntimeError("make failed")

    def carry(self, build: Path, package: Path) -> None:
        for folder in "bin", "lib":
            (package / folder).mkdir(exist_ok=True)
        for program in PROGRAMS:
            shutil.copy(build / "bin" / program, package / "bin")
            needs = subprocess.check_output(["ldd", build / "bin" / program], text=True)
            for name, path in CARRIED.findall(needs):
                shutil.copyfile(path, package / "lib" / name)


extension = Extension(
    "handled._native",
    sources=sorted(glob.glob("native/*.c")),
    depends=glob.glob("native/*.h"),
    extra_compile_args=["-std=gnu11", "-fvisibility=hidden"],
)
if IS_SELF_CONTAINED:
    extension.include_dirs = [str(ROOT / "client/include")]
    extension.libraries = ["protobuf-c", "m"]
    extension.runtime_library_dirs = ["$ORIGIN/lib"]

    # The library's symbols stay private, in case the process loads another libhandled too. And it
    # is never unloaded: threads' destructors live in it.
    extension.extra_link_args = ["-s", "-Wl,--exclude-libs,ALL", "-Wl,-z,nodelete"]
else:
    extension.extra_compile_args += pkg_config("--cflags", "handled-json", "handled")
    extension.extra_link_args = pkg_config("--libs", "handled-json", "handled")
    extension.runtime_library_dirs = pkg_config("--variable=libdir", "handled")

commands = [f"{name} = handled._programs:{name}" for name in PROGRAMS if IS_SELF_CONTAINED]

# pip builds in the source folder, which may be read-only and is to stay clean.
with tempfile.TemporaryDirectory() as scratch:
    setup(
        name="handled",
        version=version(),
        description="Objects, queues and documents in shared memory, passed between processes",
        python_requires=">=3.10",
        packages=["handled"],
        package_data={"handled": ["py.typed", "*.pyi"]},
        entry_points={"console_scripts": commands},
        ext_modules=[extension],
        cmdclass={"build_ext": BuildEverything} if IS_SELF_CONTAINED else {},
        options={"build": {"build_base": scratch}, "egg_info": {"egg_base": scratch}},
    )
