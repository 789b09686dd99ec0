"""A caller from Python is told of its arguments, never of flags."""

import numpy as np
import pytest

import client
import gadgets
from gadgets._input.arguments import in_python_terms
from gadgets.numerics import Encoding, Nufft

STUDY = client.Study(header_xml="", messages=list)
CALLS = {
    "study must": lambda: client.Run("scan.h5"),
    "settings must": lambda: client.Run(STUDY, settings="track.steps=1"),
    "seed must": lambda: client.simulate("ge3t-epi", seed="1"),
    "preset must": lambda: client.simulate(None),
    "dwell_us must": lambda: client.open_study("a.npz", dwell_us="4"),
    "path must": lambda: client.read_images(None),
    "truth must": lambda: client.check([], "a.truth.npz"),
    "each of images must": lambda: client.compare([np.eye(2)], []),
    "header must": lambda: list(gadgets.run_chain("auto", STUDY, [])),
    "field_map must": lambda: client.open_study("a.npz", field_map=np.eye(2)),
    "unknown trajectory_units": lambda: client.open_study("a.npz", trajectory_units="pixels"),
    "from_toml": lambda: list(gadgets.run_chain("mine.toml", STUDY, [])),
    "replace must": lambda: gadgets.Chain.named("cp").with_gadgets(replace="cp"),
    "xml must": lambda: gadgets.parse_header(None),
    "Did you mean 'slice'": lambda: gadgets.Readout.create([1], slise=1),
    "shape must": lambda: Nufft(np.zeros((3, 2)), 64),
    "traj must be real": lambda: Nufft(np.zeros((3, 2), complex), (8, 8)),
    "tolerance must": lambda: Encoding(np.zeros((3, 2)), np.zeros(3), (8, 8), tolerance=-1),
}


@pytest.mark.parametrize("words", CALLS)
def test_a_wrong_type_is_named(words):
    with pytest.raises(gadgets.InputError, match=words):
        CALLS[words]()


def test_a_call_that_does_not_fit_gets_advice():
    with pytest.raises(TypeError, match=r"no argument 'dwell_us'\. Did you mean 'dwell_s'"):
        gadgets.reconstruct([1], [1], matrix=8, dwell_us=4)
    with pytest.raises(TypeError, match=r"'messages'.* study\.messages\(\)"):
        gadgets.run_chain("auto", STUDY)
    with pytest.raises(TypeError, match=r"no argument 'matrix'.* in settings"):
        client.simulate("ge3t-epi", matrix=32)


def test_notices_among_the_images_are_skipped():
    image = gadgets.Image(data=np.eye(4, dtype=np.float32))
    assert client.compare([gadgets.Notice("hello"), image], [image], exact=True)


def test_a_gadget_that_returns_its_message_is_told_to_yield():
    class Returns(gadgets.Gadget):
        stage = "readout"

        def on_readout(self, readout):
            return readout

    study = client.simulate("ge3t-epi", repetitions=1).study
    chain = gadgets.Chain.named("gridding").with_gadgets(before={"route": Returns})
    with pytest.raises(gadgets.GadgetError, match="`yield` in place of `return`"):
        list(gadgets.run_chain(chain, study.header, study.messages()))


def test_a_reader_asks_for_keywords(tmp_path):
    np.savez(tmp_path / "a.npz", data=np.ones((7, 5, 3, 2, 2), complex))
    with pytest.raises(gadgets.InputError, match='axes="kx,ky') as caught:
        client.open_study(tmp_path / "a.npz")
    assert "--" not in str(caught.value)


class Advise(gadgets.Gadget):
    stage = "readout"

    def on_readout(self, readout):
        yield gadgets.Notice("give --field-map, or try --chain cp", "warning")
        raise gadgets.InputError("try --set a.b=true")


class Warn(Advise):
    def on_readout(self, readout):
        yield next(super().on_readout(readout))


def test_a_chains_advice_names_no_flag_with_or_without_a_server():
    study = client.simulate("ge3t-epi", {"matrix": 32}, repetitions=1, slices=1, coils=1).study
    warning, refusing = (
        gadgets.Chain.named("gridding").with_gadgets(before={"route": g}) for g in (Warn, Advise)
    )
    advice = gadgets.Notice('give open_study\'s field_map, or try chain="cp"', "warning")
    assert advice in gadgets.run_chain(warning, study.header, study.messages())
    run = client.Run(study, chain=warning)
    assert advice in list(run)
    assert advice.text in [notice["text"] for notice in run.report()["notices"]]
    with pytest.raises(gadgets.GadgetError, match=r'settings=\{"a.b": True'):
        list(gadgets.run_chain(refusing, study.header, study.messages()))


def test_flags_become_arguments_and_paths_stay():
    text = "a/--matrix.h5: give --matrix 64,32 or --fov-mm (try --set a.b=true, or --chain cp)"
    assert in_python_terms(text, {"matrix": "matrix", "fov_mm": "fov_mm"}) == (
        'a/--matrix.h5: give matrix=(64, 32) or fov_mm (try settings={"a.b": True}, or chain="cp")'
    )
