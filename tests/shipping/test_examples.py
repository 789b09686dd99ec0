"""The example scripts, and the ways in which a gadget without a package reaches a server."""

import runpy

import numpy as np
import pytest

import client
import gadgets
from tests.shipping.support import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.chdir(tmp_path)
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return names

    return run


def error(image, reference):
    return np.linalg.norm(abs(image) - reference) / np.linalg.norm(reference)


def test_two_echoes_remove_the_blur(run):
    names = run("two_echoes")
    study = names["study"]
    results = gadgets.run_chain("auto", study.header, study.messages())
    reference = gadgets.to_xarray(results).magnitude.values[1]
    assert error(names["first"].magnitude.values, reference) < 0.5 * error(names["blurred"][0], reference)


def test_a_class_of_a_script_solves_in_a_private_server(run):
    names = run("own_solver")
    study = names["study"]
    reference = gadgets.to_xarray(gadgets.run_chain("smart", study.header, study.messages()))
    assert 0 < error(names["series"].magnitude.values, reference.magnitude.values) < 0.25


def test_sigpy_solves_and_ismrmrd_reads_the_result(run):
    pytest.importorskip("sigpy")
    names = run("with_sigpy")
    np.testing.assert_allclose(names["stored"], abs(names["total_variation"][0]), rtol=1e-6)
    assert error(names["stored"], abs(names["frame"].solution[0])) < 0.25


def test_a_server_runs_the_file_that_it_was_given_and_no_class_of_a_client():
    class Stranger(gadgets.Gadget):
        pass

    study = client.simulate("ge3t-spiral", repetitions=1, slices=1).study
    with client.local_server(1, gadgets=[ROOT / "examples/smooth/smooth_gadget.py"]) as url:
        results = list(client.Run(study, server=url, chain=ROOT / "examples/smooth/smooth.toml"))
        assert gadgets.Notice("smoothing by 8 mm") in results
        chain = gadgets.Chain.named("gridding").with_gadgets(before={"gridding": Stranger})
        with pytest.raises(client.ScanError, match="unknown gadget 'stranger'"):
            list(client.Run(study, server=url, chain=chain))
