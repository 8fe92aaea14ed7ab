"""Each way to install, from a copy of the checkout, and then the main job from outside it."""

import os
import shutil
import site
import sys
import zipfile
from pathlib import Path

import pytest
import savers
from gnuradio import ofdmsync
from harness import QPSK64, ROOT, execute, succeed
from oracle import equation_1

BASE_PYTHON = Path(sys.base_prefix, "bin", f"python{sys.version_info.major}.{sys.version_info.minor}")
SLOW = {"timeout": 300}


@pytest.fixture
def checkout(tmp_path):
    ignored = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, tmp_path / "checkout", ignore=ignored)


@pytest.fixture
def check_main_job(tmp_path):
    path = savers.raw(tmp_path / "one.cf32", equation_1(QPSK64, [1], 1.7, 0)[0], "<f4")

    def check(program, **options):
        (record,) = execute(program, "analyze", path, "--json", cwd=tmp_path, **SLOW, **options).records
        assert record["cfo"] == pytest.approx(1.7, abs=1e-3)

    return check


def install(folder, what):
    """Install into a new environment. It borrows this one's libraries, but not its gr-ofdmsync, to need no network."""
    succeed(BASE_PYTHON, "-m", "venv", "--system-site-packages", "--without-pip", folder)
    (packages,) = folder.glob("lib/*/site-packages")
    (packages / "libraries.pth").write_text(site.getsitepackages()[0])
    pip = folder / "bin/python", "-m", "pip", "install", "--no-index", "--no-build-isolation", "--ignore-installed"
    succeed(*pip, "--no-deps", what, **SLOW)
    where = succeed(folder / "bin/python", "-c", "from gnuradio import gr, ofdmsync; print(ofdmsync.__file__)", cwd="/")
    assert where.out.startswith(str(packages))
    return packages / "gnuradio/ofdmsync"


def test_cmake(checkout, tmp_path, check_main_job):
    build, prefix = tmp_path / "build", tmp_path / "prefix"
    succeed("cmake", "-S", checkout, "-B", build, f"-DCMAKE_INSTALL_PREFIX={prefix}")
    succeed("make", "-C", build, "install")
    assert "100% tests passed" in succeed("ctest", "--output-on-failure", cwd=build, **SLOW).out
    shutil.rmtree(checkout / "python")
    check_main_job(prefix / "bin/gr-ofdmsync")
    blocks = os.environ | {"GRC_BLOCKS_PATH": str(prefix / "share/gnuradio/grc/blocks"), "HOME": str(tmp_path)}
    succeed("grcc", "-o", tmp_path, prefix / "share/gnuradio/examples/ofdmsync/loopback.grc", env=blocks)
    succeed("make", "-C", build, "uninstall")
    assert [path for path in prefix.rglob("*") if path.is_file() or "ofdmsync" in path.name] == []


def test_a_wheel_and_its_kernel_cache(checkout, tmp_path, check_main_job):
    succeed(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, checkout, **SLOW)
    (wheel,) = tmp_path.glob(f"*-{ofdmsync.__version__}-*.whl")
    assert "gnuradio/__init__.py" not in zipfile.ZipFile(wheel).namelist()
    package = install(tmp_path / "env", wheel)
    shutil.rmtree(checkout)
    assert (
        len(list(package.glob("grc/*.yml"))) == len(list(ROOT.glob("grc/*.yml")))
        and (package / "examples/loopback.grc").is_file()
    )

    sources = ROOT / "python/ofdmsync"
    assert all((package / path.relative_to(sources)).is_file() for path in sources.rglob("*.py"))
    installed = set(package.rglob("*"))
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    first, second = (
        succeed(tmp_path / "env/bin/gr-ofdmsync", "analyze", tmp_path / "one.cf32", env=environment, **SLOW)
        for _ in range(2)
    )
    assert "+1.700" in second.out and "data saved" in first.out and "data saved" not in second.out
    assert "compiling" in first.err and "compiled in" in first.err and "compil" not in second.err
    assert "tracking" not in first.err  # this file has no payload
    assert set(package.rglob("*")) == installed  # so the folder may be read-only


def test_a_git_url(checkout, tmp_path, check_main_job):
    git = "git", "-C", checkout, "-c", "user.name=test", "-c", "user.email=test@localhost"
    for command in (["init"], ["add", "."], ["commit", "-m", "test"]):
        succeed(*git, *command)
    install(tmp_path / "env", f"git+file://{checkout}")
    shutil.rmtree(checkout)
    check_main_job(tmp_path / "env/bin/gr-ofdmsync")


@pytest.fixture
def bare_machine(tmp_path, checkout):
    """Run the launcher as a user on a machine whose Pythons lack GNU Radio. Its apt-get and sudo only take notes."""
    tools = tmp_path / "bin"
    tools.mkdir()
    for name in ("bash", "dirname", "readlink", "cksum", "cat", "sed", "env"):
        (tools / name).symlink_to(shutil.which(name))
    (tools / "gnuradio.py").write_text("raise ImportError")

    def launch(answer, apt):
        scripts = {"id": "echo 1000", "sudo": 'exec "$@"'} | ({"apt-get": 'echo "APT $*" >&2'} if apt else {})
        for name, body in scripts.items():
            (tools / name).write_text(f"#!/bin/sh\n{body}\n")
            (tools / name).chmod(0o755)
        environment = {"PATH": str(tools), "PYTHONPATH": str(tools)}
        return execute(checkout / "gr-ofdmsync", "demo", env=environment, input=answer)

    return launch


@pytest.mark.parametrize(
    ("answer", "apt", "words"),
    [
        (b"", False, "install your system's"),
        (b"n\n", True, "sudo apt-get install gnuradio"),
        (b"y\n", True, "APT install"),
    ],
)
def test_the_launcher_says_what_is_missing_and_asks_first(bare_machine, answer, apt, words):
    outcome = bare_machine(answer, apt)
    assert outcome.status == 1 and words in outcome.err and "python3-numba" in outcome.err
    assert ("APT" in outcome.err) == (answer == b"y\n")
