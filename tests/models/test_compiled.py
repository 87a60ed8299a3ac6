"""When the compiler runs, and where its work is kept."""

import os
import subprocess
import sys

import pytest

from regfleet.cli import COMMANDS

KERNEL = """
from pathlib import Path
from regfleet.models import compiled

@compiled.kernel
def double(value: float) -> float:
    return 2 * value

compiled.load_kernels(Path("spare"))
print(double(4.0), len(compiled._compiled(double.__wrapped__).stats.cache_hits))
"""


def python(*arguments, **keywords):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_no_help_text_imports_the_compiler():
    script = """
import contextlib, io, sys
from regfleet.cli import main
for words in sys.argv[1:]:
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        main(words.split())
print("numba" in sys.modules)
"""
    assert python("-c", script, "--help", *(f"{name} --help" for name in COMMANDS)) == ["False"]


def test_a_daemon_knows_every_kernel_of_the_core_before_its_first_tick():
    script = """
import importlib, pkgutil
import regfleet.daemon.daemon
from regfleet import controllers, models
from regfleet.models.compiled import _kernels
print(len(_kernels))
for package in (controllers, models):
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        importlib.import_module(module.name)
print(len(_kernels))
"""
    before, after = python("-c", script)
    assert before == after != "0"


@pytest.mark.parametrize("spare", [True, False])
def test_an_install_that_cannot_be_written_to_compiles_and_caches_where_it_can(tmp_path, spare):
    (tmp_path / "program.py").write_text(KERNEL)
    for name in ("__pycache__", "home", *["spare"] * (not spare)):
        (tmp_path / name).touch()  # a file in a folder's place stops even root
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path / "home")}
    runs = [python("program.py", cwd=tmp_path, env=environment) for _ in range(2)]
    assert runs == [["8.0", "0"], ["8.0", str(int(spare))]]
