"""The wheel, installed in a new environment outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    if "KVTIER_WHEEL" not in os.environ:
        pytest.skip("KVTIER_WHEEL names no wheel; make test-python builds one")
    home = tmp_path_factory.mktemp("environment")
    venv.create(home, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", home / "bin" / "python", "install", "--quiet"]
    run(*pip, "--no-index", "--no-deps", os.environ["KVTIER_WHEEL"], cwd=home)
    (site,) = home.glob("lib/*/site-packages")
    (site / "cffi.pth").write_text(sysconfig.get_path("platlib"))  # so that nothing is fetched
    return home


def run(*command, cwd):
    environment = {"PATH": os.environ["PATH"]}
    return subprocess.check_output(command, cwd=cwd, env=environment, text=True)


def test_the_command_runs(installed):
    arguments = ["replay", "--requests", "20", "--gpu", "8MiB", "--host", "32MiB", "--json"]
    report = json.loads(run(installed / "bin" / "kvtier", *arguments, cwd=installed))
    assert report["requests"] == 20 and report["verified_blocks"] and not report["wrong_blocks"]
    with pytest.raises(subprocess.CalledProcessError) as failure:
        run(installed / "bin" / "kvtier", "no-such-command", cwd=installed)
    assert failure.value.returncode == 2


def test_importing_needs_no_torch_cuda_or_development_package(installed):
    code = "import kvtier, sys; print(*sys.modules, open('/proc/self/maps').read())"
    loaded = run(installed / "bin" / "python", "-c", code, cwd=installed)
    assert not re.search("torch|numpy|libcuda", loaded)
    ours = set(re.findall(r"/\S*lib(?:kvtier|uring|hiredis|xxhash)\S*", loaded))
    assert ours and all(path.startswith(str(installed)) for path in ours)


def test_the_manuals_example_runs(installed):
    manual = (ROOT / "docs" / "engines.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    assert run(installed / "bin" / "python", "-c", example, cwd=installed).split() == ["0", "64"]


def test_a_daemon_thread_inside_a_call_does_not_hold_up_the_exit(installed):
    code = """if True:
        import sys, threading, kvtier
        cache = kvtier.Cache(kvtier.Config(host_blocks=4, device="none"))
        thread = threading.Thread(target=cache.wait, daemon=True)
        thread.start()
        while sys._current_frames()[thread.ident].f_globals["__package__"] != "kvtier":
            thread.join(0.01)
    """
    subprocess.run([installed / "bin" / "python", "-c", code], check=True, timeout=60)


def test_the_cuda_module_comes_along_where_there_is_nvcc(installed):
    if not shutil.which("nvcc"):
        pytest.skip("there is no nvcc")
    assert len(list(installed.glob("lib/*/site-packages/kvtier/lib/libkvtier_cuda.so"))) == 1
