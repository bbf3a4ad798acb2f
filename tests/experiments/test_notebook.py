"""The notebook, from its own install cell on, among the packages that Colab has."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from tests.helpers import ROOT
from tests.release.cases import write_published_files

PACKAGES = Path(__file__).with_name("colab_packages.txt")
# Drive is a local folder, and MNIST's publisher a server on loopback.
FAKE_DRIVE = """
import pathlib, sys, types
def mount(path):
    pathlib.Path(path, "MyDrive").mkdir(parents=True, exist_ok=True)
sys.modules["google.colab"] = types.SimpleNamespace(drive=types.SimpleNamespace(mount=mount))
"""
FAKE_PUBLISHER = """
import functools, hashlib, http.server, threading
del sys.modules["google.colab"]  # JAX would want more of it.
from qtdsgd.readers.data import tfds_store
handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory="published")
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
threading.Thread(target=server.serve_forever, daemon=True).start()
tfds_store.checksums.load_url_infos = lambda listing: {
    f"http://127.0.0.1:{server.server_port}/{file.name}": tfds_store.checksums.UrlInfo(
        file.stat().st_size, hashlib.sha256(file.read_bytes()).hexdigest(), file.name
    )
    for file in Path("published").glob("*ubyte")
}
"""


def colab_like(folder):
    if not (python := os.environ.get("QTDSGD_PYTHON_3_13")):
        pytest.skip("QTDSGD_PYTHON_3_13 doesn't name the Python that Colab's packages need")
    subprocess.run([python, "-m", "venv", folder], check=True)
    subprocess.run(
        [folder / "bin/pip", "install", "-q", "--no-compile", "-r", PACKAGES], check=True
    )
    return folder / "bin/python"


def installed(python):
    return set(subprocess.check_output([python, "-m", "pip", "freeze"], text=True).split())


@pytest.mark.slow
def test_every_cell_runs_twice_among_colabs_packages(tmp_path, monkeypatch, compiled_quickly):
    import nbclient
    import nbformat

    python = colab_like(tmp_path / "env")
    before = installed(python)
    kernel = ["-m", "ipykernel", "install", "--name=colab", f"--prefix={tmp_path}"]
    subprocess.run([python, *kernel], check=True)
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "share/jupyter"))
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "4")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "published").mkdir()
    write_published_files(tmp_path / "published")

    notebook = nbformat.read(ROOT / "experiments/colab.ipynb", 4)
    install, *code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    install = install.replace("/content/qtdsgd", str(ROOT)).replace("DRIVE = False", "DRIVE = True")
    install = install.replace("/content/drive", str(tmp_path / "drive"))
    code = [each.replace('preset="mnist"', 'preset="mnist", steps=2, epsilon=1') for each in code]
    code = [each.replace("trials=24", "trials=1") for each in code]
    sources = [FAKE_DRIVE, install, install, FAKE_PUBLISHER, *(c for c in code for _ in range(2))]
    notebook.cells = list(map(nbformat.v4.new_code_cell, sources))
    nbclient.execute(notebook, cwd=tmp_path, timeout=900, kernel_name="colab")

    shown = [output.data for cell in notebook.cells for output in cell.outputs if "data" in output]
    assert "CpuDevice(id=3)" in shown[0]["text/plain"]
    assert sum("image/png" in each for each in shown) == 2 * 3
    assert "SignDsgd" in [each["text/html"] for each in shown if "text/html" in each][-3]
    results = tmp_path / "drive/MyDrive/qtdsgd_results"
    assert [len(list(results.glob(f"{name}/runs/*.nc"))) for name in ("mnist", "race")] == [4, 9]
    # A kernel has loaded protobuf, NumPy and others already, and changing one needs a restart.
    assert {re.split("[=@]", each)[0].replace("_", "-") for each in before - installed(python)} == {
        "tensorflow-metadata"
    }
