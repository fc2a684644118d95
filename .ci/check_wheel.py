"""Build the wheel, install it read-only outside the checkout, and run the main job from there."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    site = folder / "site"
    environment = os.environ | {"PYTHONPATH": str(site), "MSKM_DATA_DIR": name, "XDG_CACHE_HOME": name}

    def run(*command):
        return subprocess.run(
            command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    subprocess.run(
        [sys.executable, "-m", "build", "--outdir", name, Path(__file__).parent.parent],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-compile",
        "--target",
        site,
        *folder.glob("*.whl"),
    )
    assert (site / "mskm_dask/py.typed").exists()
    assert str(site) in run(sys.executable, "-B", "-c", "import pipelines; print(pipelines.__file__)")
    # Permissions do not bind root, so a file in the place of the cache folder makes it unwritable.
    (site / "mskm_dask/_kernels/__pycache__").touch()
    run(site / "bin/mskm", "init", "rna")
    run(site / "bin/mskm", "cluster", "rna.yaml", "--set", "search.n_steps=3")
    assert json.loads((folder / "runs/rna-stand-in/summary.json").read_text())["n_rows"] == 488_565
    assert "already holds" in run(sys.executable, "-m", "pipelines.cluster", "rna.yaml", "--set", "search.n_steps=3")
    print("The wheel installs and runs.")
