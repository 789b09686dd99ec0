"""Each guide, followed from the top. test_plugin.py follows the part about packages."""

import json
import re
import shlex
import subprocess
from contextlib import redirect_stdout
from pathlib import Path

import ismrmrd
import numpy as np
import pytest
import typer

import client
import gadgets
from client._cli import app
from tests.shipping.support import FENCED, ROOT, blocks, environment, free_ports, running

BESIDE = "docs/guides/beside-a-scanner.md"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reconclient(words, *more):
    """A picture becomes a result that can be measured."""
    if words[1] in ("scan", "replay"):
        words = [word.replace(".png", ".h5") for word in words] + ["--pace", "fast"]
    assert not typer.main.get_command(app).main([*words[1:], *more], standalone_mode=False), words


def follow(guide, *server):
    """Runs the blocks, but for those that need a scanner's file or pip. Returns Python's names."""
    names = {"__name__": "__main__"}
    for language, text in FENCED.findall((ROOT / "docs/guides" / guide).read_text()):
        if file := re.match(r"# (\S+)\n", text):
            Path(file[1]).write_text(text)
        if language == "python":
            exec(text, names)
        elif language == "sh" and "meas.dat" not in text and not text.startswith("pip"):
            words = shlex.split(text.replace("\\\n", " "))
            if words[-2] == ">":
                with Path(words[-1]).open("w") as output, redirect_stdout(output):
                    reconclient(words[:-2])
            else:
                reconclient(words, *(server if words[1] == "replay" else ()))
    return names


def error(image, truth):
    """The NRMSE of the magnitude, at the best scale."""
    got, want = (each[truth["mask"][0]] for each in (np.squeeze(image), truth["magnitude"][-1, 0]))
    return np.linalg.norm(got * (got @ want) / (got @ got) - want) / np.linalg.norm(want)


def magnitude(path):
    images = [each for each in client.read_images(path) if each.quantity == "magnitude"]
    return max(images, key=lambda each: (each.repetition, -each.contrast)).data


def truth(**settings):
    return client.simulate("ge3t-spiral", settings, repetitions=3, slices=1).truth()


def test_a_map_or_two_echoes_remove_the_blur(server_url, capsys):
    names = follow("own-data.md", "--server", server_url)
    known = names["scan"].truth()
    plain, corrected, echoes = (error(magnitude(f"{x}.h5"), known) for x in ("plain", "corrected", "echoes"))
    assert max(corrected, echoes, error(names["image"], known)) < min(0.1, plain / 2)
    assert capsys.readouterr().err.count("contradict") == 1


def test_the_sequence_file_alone_reconstructs_the_rehearsal(server_url):
    follow("my-scanner.md", "--server", server_url)
    assert Path("spectrum.png").exists()
    assert error(magnitude("maps.h5"), truth(scanner="mine.toml")) < 0.1


def test_a_solver_gives_the_head_in_a_notebook_and_live():
    names, known = follow("own-method.md"), truth()
    for image in (abs(names["x"]), names["series"].magnitude.values[-1], magnitude("live.h5")):
        assert error(image, known) < 0.1


def test_the_feed_shows_the_task_and_the_recording_replays():
    ports = dict(zip(("9002", "8080", "9004"), map(str, free_ports(3)), strict=True))
    serve, watch, scan, replay = (
        shlex.split(re.sub("|".join(ports), lambda port: ports[port[0]], text.replace("\\\n", " ")))
        for text in blocks(BESIDE, "sh")[:4]
    )
    Path("chains").mkdir()
    Path("chains/site.toml").write_text(*blocks(BESIDE, "toml"))  # The server checks it as it starts.
    serve += ["--workers", "1", "--zmq", "tcp://127.0.0.1:0", "--chains", "chains"]
    piped = {"stdout": subprocess.PIPE, "text": True, "env": environment()}
    with running(watch, **piped) as feed, running(serve, **piped) as server:
        url = server.stdout.readline().split()[1]
        reconclient(scan, "-o", "live.h5")
        means = {}
        while 19 not in means:
            if (record := json.loads(feed.stdout.readline()))["name"] == "region":
                means[record["repetition"]] = record["values"]["mean"]
        reconclient([*replay[:2], *map(str, Path().glob(replay[2])), *replay[3:]], "--server", url)

    assert 1.02 < means[15] / means[8] < 1.06
    recording = min(Path("raw").glob("*.mrdrec"))  # The replay was recorded too.
    assert error(magnitude(f"{recording.stem}.h5"), truth()) < 0.1


def test_the_annotated_header_is_valid_and_says_what_the_virtual_scanners_does():
    (xml,) = blocks(BESIDE, "xml")
    assert len(ismrmrd.xsd.CreateFromDocument(xml).encoding) == 2
    shown = gadgets.parse_header(xml)
    sent = client.simulate("ge3t-smart", {"slice_profile.enabled": False}).study.header
    assert (shown.spaces, shown.te_s, shown.tr_s) == (sent.spaces, sent.te_s, sent.tr_s)
