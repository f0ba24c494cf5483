"""Writes the binding's declarations from the public headers, so that the two cannot differ.

Usage: generate_ffi.py COMPILER INCLUDE_DIR OUTPUT
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import cffi


def declarations(compiler: str, include: Path) -> str:
    headers = sorted(include.rglob("*.h"))
    text = "".join(header.read_text() for header in headers)
    with tempfile.TemporaryDirectory() as stubs:
        # cffi knows the standard types, and cannot parse the system's headers.
        for name in re.findall(r"^#include <(.+)>", text, re.MULTILINE):
            Path(stubs, name).parent.mkdir(parents=True, exist_ok=True)
            Path(stubs, name).touch()
        source = subprocess.run(
            [compiler, "-E", "-P", "-nostdinc", f"-I{stubs}", f"-I{include}", "-x", "c", "-"],
            input="".join(f'#include "{header}"\n' for header in headers),
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        ).stdout
    constants = re.findall(r"^#define (KVT_\w+) (\d+)u?\b", text, re.MULTILINE)
    return source + "".join(f"#define {name} {value}\n" for name, value in constants)


def main() -> None:
    compiler, include, output = sys.argv[1:]
    ffi = cffi.FFI()
    ffi.cdef(declarations(compiler, Path(include).resolve()))
    ffi.set_source("kvtier._ffi", None)
    ffi.emit_python_code(output)


if __name__ == "__main__":
    main()
