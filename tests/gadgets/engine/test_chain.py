import codecs

import pytest

from gadgets import Chain, Gadget, GadgetError, Header, InputError, Readout, Space, run_chain
from gadgets._engine.chain import chain_names
from gadgets._engine.steps import SOLVERS
from gadgets._input.text import decode_text

TEXT = 'description = "Größe"\ngadgets = ["assemble", "gridding"]\n[gridding]\nwidth = 6\n'


@pytest.mark.parametrize("name", chain_names())
def test_built_in_chains_load_and_describe_their_parameters(name):
    chain = Chain.named(name)
    assert chain.description
    names = [step.name for step in chain.steps]
    if "conventions" in names:
        assert names.index("assemble") < names.index("conventions")
    for step in chain.steps:
        assert all(field.description for field in step.gadget.Params.model_fields.values()), step.name


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("latin-1"),
        codecs.BOM_UTF8 + TEXT.encode("latin-1"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
    ],
)
def test_a_chain_file_loads_however_it_was_saved(raw):
    chain = Chain.from_toml(decode_text(raw))
    assert (chain.description, chain.steps[1].params.width) == ("Größe", 6)


def test_settings_are_read_from_text_and_keep_the_files_values():
    chain = Chain.from_toml(TEXT)
    changed = chain.with_settings({"gridding.oversampling": "2", "assemble.use_flags": "false"})
    assemble, gridding = (step.params for step in changed.steps)
    assert (gridding.width, gridding.oversampling, assemble.use_flags) == (6, 2, False)
    assert chain.steps[0].params.use_flags


@pytest.mark.parametrize("value", ["dummy, navigator", "[dummy, navigator]", '["dummy", "navigator"]'])
def test_a_list_is_read_as_a_shell_leaves_it(value):
    chain = Chain.named("gridding").with_settings({"route.keep": value})
    assert chain.steps[0].params.keep == ("dummy", "navigator")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("gadgets = [", "not valid TOML"),
        ("", "needs a list"),
        ("gadgets = [1]", "needs a list"),
        ('gadgets = ["griding"]', "Did you mean 'gridding'"),
        ('gadgets = ["os.system"]', "unknown gadget"),
        ('gadgets = ["_heads"]', "unknown gadget"),
        ('gadgets = ["trim", "trim"]', "once"),
        ('gadgets = ["gridding", "trim"]', "move 'trim'"),
        ('gadgets = ["gridding"]\ngridding = 3', "must be a table"),
        (TEXT.replace("[gridding]", "[griding]"), "Did you mean 'gridding'"),
        (TEXT.replace("width", "widht"), "Did you mean 'width'"),
        (TEXT.replace("6", "600"), "width = 600"),
        (TEXT + "oversampling = nan", "oversampling"),
        ('extends = "smrt"', "Did you mean 'smart'"),
        ('extends = "_frames"', "unknown chain"),
        ('extends = "auto"', "header"),
        ('extends = ["smart"]', 'as in extends = "smart"'),
        ('extends = "smart"\ngadgets = ["trim"]', "'extends' does not go with 'gadgets'"),
        (
            'extends = "smart"\nafter.trak = "cp"',
            "unknown step 'trak'. Did you mean 'track'",
        ),
        ('extends = "smart"\nafter = "track"', "as in after.track"),
        ('extends = "smart"\naftr.track = "cp"', "Did you mean 'after'"),
        ('extends = "smart"\nafter.track = 3', "takes gadgets' names"),
        ('extends = "smart"\nafter.track = "sum_averages"', "move 'sum_averages'"),
        ('extends = "smart"\nadd = "track"', "'track' stands twice"),
        ('extends = "smart"\nremove = "smart"\nreplace.smart = "cp"', "both replaced and removed"),
        ('extends = "smart"\nremove = "track"\n[track]\nsteps = 1', "unknown key 'track'"),
    ],
)
def test_a_bad_chain_file_is_named(text, words):
    with pytest.raises(InputError, match=words):
        Chain.from_toml(text)


@pytest.mark.parametrize(
    ("key", "words"),
    [("width", "gadget.parameter"), ("grid.width", "mean 'gridding'"), ("trim.width", "unknown parameter")],
)
def test_a_bad_setting_is_named(key, words):
    with pytest.raises(InputError, match=words):
        Chain.named("gridding").with_settings({key: "4"})


@pytest.mark.parametrize("name", ["griding", "../chains/gridding", ""])
def test_only_listed_chains_are_opened(name):
    with pytest.raises(InputError, match="unknown chain"):
        Chain.named(name)


def test_conventions_before_assemble_is_refused_rather_than_skipped():
    space = Space(matrix=(8, 8, 1), fov_mm=(8, 8, 1), recon_matrix=(8, 8, 1), recon_fov_mm=(8, 8, 1))
    chain = Chain.from_toml('gadgets = ["conventions", "assemble"]')
    with pytest.raises(GadgetError, match="after 'assemble'"):
        list(run_chain(chain, Header(spaces=(space,)), [Readout.create([1])]))


def names_of(chain):
    return [step.name for step in chain.steps]


def test_a_chain_file_changes_a_built_in_chain_and_keeps_its_parameters():
    chain = Chain.from_toml(
        'extends = "smart"\nafter.track = ["cp", "gridding"]\nbefore.girf = "sum_averages"\n'
        'replace.smart = "r2star"\nremove = ["region", "tsnr"]\n[track]\nsteps = 1'
    )
    names = names_of(chain)
    assert names[names.index("track") :] == [
        "track",
        "cp",
        "gridding",
        "misfit",
        "r2star",
        "consistency",
        "motion",
        "activation",
    ]
    assert names[names.index("girf") - 1] == "sum_averages"
    track = chain.steps[names.index("track")].params
    assert (track.steps, track.field_beta) == (1, 1.5)


def test_a_class_joins_a_chain_at_the_end_of_its_stage():
    class MyFilter(Gadget):
        pass

    names = names_of(Chain.named("gridding").with_gadgets(add=MyFilter))
    assert names[-7:] == ["gridding", "my_filter", "consistency", "motion", "region", "activation", "tsnr"]


def test_auto_is_extended_once_the_header_is_known():
    space = Space(matrix=(8, 8, 1), fov_mm=(8, 8, 1), recon_matrix=(8, 8, 1), recon_fov_mm=(8, 8, 1))
    header = Header(spaces=(space,))
    chain = Chain.from_toml('extends = "auto"\nremove = "whiten"', header=header)
    assert names_of(chain) == [name for name in names_of(Chain.named("auto", header)) if name != "whiten"]


@pytest.mark.parametrize(("gadget", "word"), [("deadline", "share"), ("self_delay", "samples")])
def test_either_name_of_a_parameter_overrides_the_other(gadget, word):
    for first, second in (("min", "least"), ("least", "min")):
        chain = Chain.from_toml(f'gadgets = ["{gadget}"]\n{gadget}.{first}_{word} = 0.9')
        params = chain.with_settings({f"{gadget}.{second}_{word}": "0.5"}).steps[0].params
        assert getattr(params, f"min_{word}") == getattr(params, f"least_{word}") == 0.5


def test_smart_answers_to_iterative():
    steps = Chain.from_toml('extends = "smart"\nreplace.iterative = "cp"').steps
    assert [step.name for step in steps] == [
        "cp" if step.name == "smart" else step.name for step in Chain.named("smart").steps
    ]


@pytest.mark.parametrize("name", chain_names())
def test_every_chain_has_one_solver_to_replace(name):
    class MyFilter(Gadget):
        pass

    before = names_of(Chain.named(name))
    after = names_of(Chain.named(name).with_gadgets(replace={"solver": MyFilter}))
    ((old, new),) = (pair for pair in zip(before, after, strict=True) if pair[0] != pair[1])
    assert old in SOLVERS and new == "my_filter"
