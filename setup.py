"""Compiles the optional CPU kernels. Everything else is in pyproject.toml."""

import os
import platform
import sys
import zlib
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = sorted(Path("torchdecopt/kernels").glob("*.[ch]"))
# Every operation rounds by itself, as IEEE 754 has it and as torch's do. The last two flags let loops be vectorised.
FLAGS = ["-O3", "-fno-fast-math", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
# By torch's name for what a processor can do. There is a library for each.
INSTRUCTIONS = {
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mfma", "-mprefer-vector-width=512"],
}


class BuildLibrary(build_ext):
    """Builds a plain shared library for ctypes, under a name that Python does not take for a module's."""

    def get_ext_filename(self, fullname: str) -> str:
        return fullname.replace(".", os.sep) + ".kernels.so"

    def build_extensions(self) -> None:
        self.parallel = None  # their object files have the same names
        super().build_extensions()


libraries = [
    Extension(
        f"torchdecopt.kernels.{name}",
        sources=[str(path) for path in SOURCES if path.suffix == ".c"],
        depends=[str(path) for path in SOURCES],
        define_macros=[("SOURCE_CHECKSUM", f"{zlib.crc32(b''.join(map(Path.read_bytes, SOURCES)))}u")],
        extra_compile_args=[*FLAGS, *flags],
        libraries=["m"],
        optional=True,  # without a compiler, the installation goes on
    )
    for name, flags in INSTRUCTIONS.items()
]
supported = sys.platform == "linux" and platform.machine() == "x86_64"
setup(ext_modules=libraries if supported else [], cmdclass={"build_ext": BuildLibrary})
