"""Bundles a wheel's shared libraries with auditwheel, and adds the notices that they require.

Usage: repair_wheel.py WHEEL FOLDER. The libraries must come from Debian or RPM packages.
"""

import json
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

NOTICE = Path(__file__).parent.parent / "licenses" / "bundled.txt"
EXPRESSION = (
    "BSD-3-Clause AND GPL-2.0-or-later AND LGPL-2.1-or-later AND Apache-2.0 "
    "AND GPL-3.0-or-later WITH GCC-exception-3.1"
)
# What the notice and the expression account for.
KNOWN = re.compile(
    r"lib(c?amd|c?colamd|btf|klu|cholmod|umfpack|suitesparseconfig|metis"
    r"|(open)?blas|lapack|gfortran|quadmath|gomp)"
)


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def origin(package):
    """The source package that an installed package was built from, and its licence files."""
    if not shutil.which("dpkg-query"):
        source = run("rpm", "--query", "--queryformat=%{SOURCERPM}", package)
        return source, [Path(name) for name in run("rpm", "-qL", package).splitlines()]
    form = "--showformat=${source:Package} ${source:Version}\n"
    source = run("dpkg-query", "--show", form, package).splitlines()[0]
    notice = Path("/usr/share/doc", package, "copyright")
    texts = re.findall(r"/usr/share/common-licenses/[\w.-]*\w", notice.read_text())
    return source, [notice, *map(Path, texts)]


def add_notices(tree):
    [info], libraries = tree.glob("*.dist-info"), list(tree.glob("*.libs/*"))
    if unknown := [library.name for library in libraries if not KNOWN.match(library.name)]:
        raise SystemExit(f"{NOTICE.name} does not account for {', '.join(unknown)}")
    components = json.loads((info / "sboms" / "auditwheel.cdx.json").read_text())["components"]
    packages = [part["name"] for part in components if not part["purl"].startswith("pkg:pypi")]
    if len(packages) < len(libraries):
        raise SystemExit("some bundled libraries belong to no system package")

    folder, sources = info / "licenses" / "bundled", {}
    folder.mkdir()
    for package in sorted(set(packages)):
        source, files = origin(package)
        sources.setdefault(source, []).append(package)
        for file in filter(Path.is_file, files):
            prefix = "" if file.parent.name == "common-licenses" else f"{source.split()[0]}-"
            shutil.copyfile(file, folder / f"{prefix}{file.name}")
    system = platform.freedesktop_os_release()["PRETTY_NAME"]
    listing = [f"{source} of {system}: {', '.join(names)}\n" for source, names in sources.items()]
    (folder / "NOTICE.txt").write_text(NOTICE.read_text() + "".join(listing))

    fields = [f"License-File: bundled/{file.name}" for file in sorted(folder.iterdir())]
    metadata = (info / "METADATA").read_text()
    replacement = "\n".join([f"License-Expression: {EXPRESSION}", *fields])
    metadata, count = re.subn(r"(?m)^License-Expression: .*$", replacement, metadata, count=1)
    if not count:
        raise SystemExit("the wheel's metadata has no License-Expression")
    (info / "METADATA").write_text(metadata)


def main(wheel, destination):
    Path(destination).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        run(sys.executable, "-m", "auditwheel", "repair", "-z", "1", "-w", scratch, wheel)
        [repaired] = Path(scratch).glob("*.whl")
        run(sys.executable, "-m", "wheel", "unpack", "--dest", f"{scratch}/tree", repaired)
        [tree] = Path(scratch, "tree").iterdir()
        add_notices(tree)
        print(run(sys.executable, "-m", "wheel", "pack", "--dest-dir", destination, tree))


if __name__ == "__main__":
    main(*sys.argv[1:])
