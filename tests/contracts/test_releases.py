"""What was stored with a release opens, and what was written against it runs."""

import io
import os
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.samples import ROOT

#: The commit of each stored format.
RELEASES = {"version 1": "1953209", "version 2": "885a84f"}
#: For each, a module that its pickles name, and how many fits stored_fits.py makes with it.
STORED = {"version 1": (b"skdid._effects", 24), "version 2": (b"skdid._core.effects", 35)}
RUNNER = """
import re, sys, numpy, pandas
pandas.set_option("display.max_columns", None, "display.width", 1000)
unseeded = numpy.random.default_rng
numpy.random.default_rng = lambda seed=None: unseeded(0 if seed is None else seed)
text, namespace = open(sys.argv[1], encoding="utf-8").read(), {"__name__": "__main__"}
pattern = r"```python\\n(.*?)```" if sys.argv[1].endswith(".md") else "(.+)"
for block in re.findall(pattern, text, flags=re.DOTALL):
    exec(block, namespace)
"""


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """The tree of a release, in a folder that is named after it."""
    command = ["git", "archive", RELEASES[request.param]]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this checkout has no git history of the release")
    folder = tmp_path_factory.mktemp("release") / request.param
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
    return folder


def run(tree, folder, *arguments):
    """Run Python with the skdid of that tree, and return what it prints."""
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_pickles_of_a_release_open_whole(release, tmp_path):
    script, stored = Path(__file__).with_name("stored_fits.py"), tmp_path / "fits.pickle"
    run(release, tmp_path, script, "save", stored)
    module, n_fits = STORED[release.name]
    assert module in stored.read_bytes()
    assert run(ROOT, tmp_path, script, "check", stored) == f"{n_fits} fits opened\n"


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["examples/*.py", "docs/*.md", "README.md"])
def test_the_code_of_a_release_prints_its_numbers(release, tmp_path, pattern):
    """Later releases may print more, but every released number must be there, in order."""
    compared = 0
    for path in sorted(release.glob(pattern)):
        if path.suffix == ".md" and "```python" not in path.read_text(encoding="utf-8"):
            continue
        arguments = ["-c", RUNNER, path]
        then, now = (numbers(run(tree, tmp_path, *arguments)) for tree in (release, ROOT))
        rest = iter(now)
        # Rounding can tip the last of the six decimals that pandas prints.
        lost = next((x for x in then if pytest.approx(x, rel=1e-6, abs=1.5e-6) not in rest), None)
        assert lost is None, path.name
        compared += len(then)
    assert compared > 10


def numbers(text):
    return [float(found) for found in re.findall(r"-?\d+\.\d+(?:e[+-]\d+)?", text)]
