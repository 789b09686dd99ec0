"""Each acceptance study passes its scorer, through the real command and with the chain's defaults."""

import subprocess
import sys

import numpy as np
import pytest

from client._readers import open_study
from gadgets import Chain, Record, run_chain

CHAINS = {
    "smart-static": "smart",
    "smart-live": "smart",
    "spiral-track": "fieldtrack",
    "sense-epi": "fieldtrack",
    "pencil": "fieldtrack",
    "r2star": "r2star",
    "ute": "ute",
}
LIVING = {
    "smart-living": "smart",
    "spiral-living": "fieldtrack",
    "r2star-living": "r2star",
    "spiral-delayed": "fieldtrack",
}


@pytest.mark.parametrize(("name", "chain"), (CHAINS | LIVING).items())
def test_study(name, chain, shared, server_url, tmp_path):
    folder, scorer = ("living", "living/score.py") if name in LIVING else ("studies", "score.py")
    study, result = shared / folder / f"{name}.h5", tmp_path / "out.h5"
    assert Chain.named("auto", open_study(study).header).name == chain
    for command in (
        ["-m", "client", "replay", study, "--server", server_url, "-o", result],
        [shared / scorer, study, result],
    ):
        done = subprocess.run([sys.executable, *command], capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("name", ["spiral-living", "smart-living"])
def test_the_motion_of_a_living_study_is_right_and_called_reliable(name, shared):
    study, truth = open_study(shared / f"living/{name}.h5"), np.load(shared / f"living/{name}.truth.npz")
    results = run_chain("auto", study.header, study.messages(), {"motion.enabled": True})
    records = [one.values for one in results if isinstance(one, Record) and one.name == "motion"]
    assert all(record["reliable"] for record in records)
    poses = np.array([[*record["translation_mm"][:2], record["rotation_deg"][2]] for record in records])
    np.testing.assert_allclose(poses[truth["reps"]], truth["motion"], atol=0.15)
