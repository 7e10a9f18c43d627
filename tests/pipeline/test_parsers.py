"""The parsers that we wrote, on files as people save them, past their limits, and under fuzzing."""

import json
import os
import unicodedata

import numpy as np
import pytest
import yaml
from PIL import Image

from wiremill.alignment.rough.crack_points import CrackPoints
from wiremill.alignment.tiles.listing import read_sections
from wiremill.cli.runs import read_specs
from wiremill.errors import WiremillError
from wiremill.review.evaluation.synapse_metrics import read_synapses
from wiremill.shapes.swc import read_swc
from wiremill.volumes.importers.detect import open_source
from wiremill.volumes.store import to_url

SPEC = (
    "output: résultat\ninputs: {affinities: a}\nsegment:\n  chunk_size: [64, 64, 12]\n  low: 1e-2\n"
)
STATE = {"layers": [{"annotations": [{"type": "line", "pointA": [1, 2, 0], "pointB": [3, 4, 1]}]}]}
RENDER = {
    "tileId": "a",
    "z": 1,
    "width": 9,
    "height": 9,
    "mipmapLevels": {"0": {"imageUrl": "a.png"}},
}
RENDER["transforms"] = {
    "type": "list",
    "specList": [
        {"className": "mpicbg.trakem2.transform.AffineModel2D", "dataString": "1 0 0 1 5 6"}
    ],
}


def spec_of(path):
    return read_specs(path, None)[0]


@pytest.mark.parametrize(
    "data",
    [
        *(SPEC.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        SPEC.replace("\n", "\r\n").replace("12]", "012]").encode(),
        SPEC.replace("  ", "\N{NO-BREAK SPACE} ").encode(),
        (json.dumps(yaml.safe_load(SPEC), indent="\t")[:-2] + ",\n}").encode(),
    ],
)
def test_specs_as_editors_save_them(data, tmp_path):
    (tmp_path / "clean").write_text(SPEC)
    (tmp_path / "saved").write_bytes(data)
    assert spec_of(tmp_path / "saved") == spec_of(tmp_path / "clean")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#" * 2**21, "larger than 1 MiB"),
        ("a: " + "[" * 5000, "nested more than 32 deep"),
        (
            "a0: &a0 [1]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
            "more than 100,000 values",
        ),
        ("a: &a [*a]", "more than 100,000 values"),
        (SPEC.replace("  low", "\tlow"), "indent with spaces"),
        (SPEC.replace("résultat", "\u201crun\u201d"), "line 1: replace its curly quotes"),
        (SPEC.replace("1e-2", "0,01"), "segment.low should be a valid number"),
    ],
    ids=range(7),
)
def test_specs_that_are_refused(text, cause, tmp_path):
    (tmp_path / "spec").write_text(text)
    with pytest.raises(WiremillError, match=cause):
        spec_of(tmp_path / "spec")


def test_a_tile_is_found_however_its_accents_and_slashes_are_spelt(tmp_path):
    (tmp_path / "é").mkdir()
    Image.new("L", (9, 9)).save(tmp_path / "é/a.png")
    (tmp_path / "list.csv").write_text(unicodedata.normalize("NFD", "path,x,y,z\né\\a.png,1,2,3"))
    (section,) = read_sections(to_url(tmp_path / "list.csv"))
    assert section.tiles[0].url == to_url(tmp_path / "é/a.png")


def test_an_image_that_claims_too_many_pixels_is_refused_unread(tmp_path):
    Image.new("L", (9, 9)).save(tmp_path / "a.bmp")
    data = (tmp_path / "a.bmp").read_bytes()
    (tmp_path / "a.bmp").write_bytes(data[:18] + (10**6).to_bytes(4, "little") * 2 + data[26:])
    with pytest.raises(WiremillError, match="the most is 2"):
        open_source(str(tmp_path / "a.bmp"))


def tiles(path):
    return list(read_sections(to_url(path), images=False))


def cracks(path):
    return CrackPoints.open(to_url(path), (40, 4, 4), [0, 1])


SAMPLES = {
    "spec.yaml": (SPEC, spec_of),
    "seuron.json": (
        '[{"AFF_PATH": "a", "BBOX": [0, 0, 0, 9, 9, 9], "WS_PREFIX": "w"}, {"NAME": 2}]',
        spec_of,
    ),
    "tiles.csv": ("path,x,y,z,width,height\na.png,1.5,2,3,9,9\nb.png,7,2,3,9,9\n", tiles),
    "trakem2.txt": ("# tiles\na.png 1.5 2 3\na.png,7,2,4\n", tiles),
    "feabas.txt": ("{ROOT_DIR}\t.\n{TILE_SIZE}\t9\t9\na.png\t1\t2\n", tiles),
    "render.json": (json.dumps([RENDER]), tiles),
    "points.csv": ("x;y;z;pre_id;post_id\n1,5;2;3;4;5\n", lambda path: read_synapses(to_url(path))),
    "pairs.csv": ("x1,y1,z1,x2,y2,z2\n1,2,0,3,4,1\n", cracks),
    "state.json": (json.dumps(STATE), cracks),
    "cell.swc": ("1 0 1 2 3 4 -1\n2 0 5 6 7 8 1\n", lambda path: read_swc(to_url(path))),
}
WORDS = [
    b"",
    b"\0",
    b"\xff",
    b"\n",
    b"null",
    b"[]",
    b"{}",
    b'"',
    b"-",
    b"1e999",
    b"NaN",
    b"9" * 30,
    b"0",
]
WORDS += [
    b"true",
    b",",
    b"\t",
    b": ",
    b"!!set ",
    b"&a ",
    b"*a",
    b"://[",
    b"\\",
    b"1e-400",
    b"~x",
    b"? ",
]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", SAMPLES)
def test_a_mangled_file_is_read_or_refused_with_a_message(name, tmp_path):
    """`FUZZ_ROUNDS` makes a longer run."""
    (text, parse), rng, refused = SAMPLES[name], np.random.default_rng(0), 0
    Image.new("L", (9, 9)).save(tmp_path / "a.png")
    (tmp_path / name).write_text(text)
    assert parse(tmp_path / name)
    for _ in range(rounds := int(os.environ.get("FUZZ_ROUNDS", 250))):
        data = bytearray(text.encode())
        for at in rng.integers(len(data), size=rng.integers(1, 4)):
            data[at : at + rng.choice([0, 1, 1, 3, 12])] = WORDS[rng.integers(len(WORDS))]
        (tmp_path / name).write_bytes(data)
        try:
            parse(tmp_path / name)
        except WiremillError:
            refused += 1
    assert 0 < refused < rounds
