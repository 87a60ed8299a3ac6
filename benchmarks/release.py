"""The release beside the checkout, as a baseline. `python -m benchmarks.release` prints its path.

It borrows the libraries of the interpreter that runs the benchmarks, so that a ratio compares two
versions of regfleet and nothing else.
"""

import fcntl
import io
import shutil
import subprocess
import sysconfig
import tarfile
import venv
from pathlib import Path

COMMIT = "c71130f"
_ROOT = Path(__file__).resolve().parents[1]
_HOME = _ROOT / "build" / "release"


def python() -> Path:
    """An interpreter whose `regfleet` is the release, whatever its folder and PYTHONPATH."""
    _HOME.parent.mkdir(exist_ok=True)
    libraries, stamp = sysconfig.get_path("purelib"), _HOME / "stamp"
    with (_HOME.parent / "release.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not stamp.exists() or stamp.read_text() != f"{COMMIT} {libraries}":
            _install(libraries)
            stamp.write_text(f"{COMMIT} {libraries}")
    return _HOME / "bin" / "python"


def _install(libraries: str) -> None:
    git = subprocess.run(["git", "-C", _ROOT, "archive", COMMIT, "regfleet"], capture_output=True)
    if git.returncode:
        cause = git.stderr.decode().strip()
        raise RuntimeError(f"the baseline needs commit {COMMIT}, so a full clone: {cause}")
    shutil.rmtree(_HOME, ignore_errors=True)
    venv.create(_HOME, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": _HOME}))
    with tarfile.open(fileobj=io.BytesIO(git.stdout)) as archive:
        archive.extractall(packages, filter="data")
    # Imported as the interpreter starts, before the checkout can come ahead of it on the path.
    first = f"import sys; sys.path.insert(0, {str(packages)!r}); import regfleet; del sys.path[0]"
    (packages / "release.pth").write_text(f"{libraries}\n{first}\n")


if __name__ == "__main__":
    print(python())
