"""Neighbours in each of their forms."""

from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely

from fmflcm import FMFLCMWarning, InputError, Result, read_neighbours
from fmflcm._cli import main
from fmflcm.extensions.space.matching import match_neighbours
from tests.helpers import lattice, panel_of

CODES = np.array([f"{1001 + 2 * i:05}" for i in range(16)], dtype=object)
PAIRS = lattice(4)
TABLE = pd.DataFrame(CODES[PAIRS], columns=["subject", "neighbour"])
SQUARES = geopandas.GeoDataFrame(
    geometry=[shapely.box(a, b, a + 1, b + 1) for a in range(4) for b in range(4)], index=CODES
)
MATRIX = pd.crosstab(TABLE["subject"], TABLE["neighbour"])
ALL_PAIRS = MATRIX.stack().rename("weight").reset_index()
CASES = Path(__file__).parents[2] / "io" / "cases"


def panel(codes=CODES):
    frame = pd.DataFrame({"subject": np.repeat(codes, 2), "time": [0, 1] * len(codes)})
    return panel_of(frame.assign(y=np.arange(len(frame)), x=np.arange(len(frame)) % 3))


def graph():
    return libpysal.graph.Graph.build_contiguity(SQUARES[::-1], rook=False)


def written(path, write):
    write(path)
    return path


def geodas(path):
    graph().to_gal(path)
    path.write_text("0 16 squares code\n" + path.read_text().partition("\n")[2], newline="\r\n")


def text(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
    return path


def census_2010(path):
    """A county is named on its first line only, and one name is missing, as in the real file."""
    lines = []
    for code, others in TABLE.groupby("subject")["neighbour"]:
        first = f'"Doña, AL"\t{code}' if code != CODES[3] else f"\t{code}"
        lines += [f'{first}\t"A, AL"\t{code}', *(f'\t\t"B, AL"\t{other}' for other in others)]
    return text(path, lines)


FORMS = {
    "weights of 0": lambda _: ALL_PAIRS,
    "weights of 0 in a graph": lambda _: libpysal.graph.Graph.from_arrays(
        *ALL_PAIRS.T.to_numpy()[:2], ALL_PAIRS["weight"].to_numpy()
    ),
    "true and false": lambda _: MATRIX > 0,
    "decimal commas": lambda _: ALL_PAIRS.assign(weight=ALL_PAIRS["weight"].map("{},0".format)),
    "weights of 0 in a dict": lambda _: MATRIX.to_dict(),
    "matrix": lambda _: MATRIX.iloc[::-1],
    "matrix file": lambda at: written(at / "m.csv", (MATRIX / 2).to_csv),
    "matrix with a header only": lambda at: written(
        at / "m.csv", lambda path: MATRIX.to_csv(path, index=False)
    ),
    "R's matrix": lambda at: written(
        at / "m.txt", lambda path: MATRIX.add_prefix("X").to_csv(path, sep=" ", index_label=False)
    ),
    "matrix in a sheet": lambda at: written(at / "m.xlsx", MATRIX.replace(0, np.nan).to_excel),
    "gwt": lambda at: text(
        at / "n.gwt", ["0 16 map code", *(f"{a} {b}\t {w}" for a, b, w in ALL_PAIRS.to_numpy())]
    ),
    "gal by another name": lambda at: written(at / "n.txt", graph().to_gal),
    "Census of 2010": lambda at: census_2010(at / "n.txt"),
    "Census": lambda at: text(
        at / "n.txt",
        [
            "County Name|County GEOID|Neighbor Name|Neighbor GEOID|Length",
            *(f"A, AL|{a}|B, AL|{b}|{i % 3}" for i, (a, b) in enumerate(TABLE.to_numpy())),
        ],
    ),
    "table": lambda _: TABLE,
    "each pair once": lambda _: TABLE[TABLE["subject"] < TABLE["neighbour"]],
    "repeats and loops": lambda _: pd.concat([TABLE, TABLE, TABLE.assign(neighbour=TABLE.subject)]),
    "zeros lost": lambda _: TABLE.astype(int),
    "floats and a blank": lambda _: TABLE.astype(float).reindex(range(len(TABLE) + 1)),
    "American": lambda _: TABLE.set_axis(["Subject", "Neighbor"], axis=1),
    "list": lambda _: CODES[PAIRS].tolist(),
    "dict": lambda _: TABLE.groupby("subject")["neighbour"].agg(list).to_dict(),
    "outlines by index": lambda _: SQUARES[::-1],
    "outlines by column": lambda _: SQUARES[::-1].reset_index(names="subject"),
    "GeoSeries": lambda _: SQUARES.geometry,
    "Graph": lambda _: graph().transform("r"),
    "W": lambda _: graph().to_W(),
    "adjacency list": lambda _: graph().adjacency.reset_index(),
    "csv": lambda at: written(at / "n.csv", lambda path: TABLE.to_csv(path, index=False)),
    "parquet": lambda at: str(written(at / "n.parquet", TABLE.to_parquet)),
    "gal": lambda at: written(at / "n.gal", graph().to_gal),
    "GeoDa's gal": lambda at: written(at / "n.GAL", geodas),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_pairs(form, tmp_path):
    pairs, notes = match_neighbours(FORMS[form](tmp_path), panel())
    np.testing.assert_array_equal(pairs, PAIRS)
    assert notes == []


@pytest.mark.filterwarnings("ignore:Codes in")
def test_codes_that_differ_only_in_zeros_stay_apart(tmp_path):
    (tmp_path / "n.csv").write_text("subject,neighbour\n01,2\n1,3\n")
    few = panel(["01", "1", "2", "3"])
    pairs = match_neighbours(tmp_path / "n.csv", few)[0]
    assert set(map("-".join, np.asarray(few.subjects)[pairs])) == {"01-2", "2-01", "1-3", "3-1"}


def test_unknown_subjects_islands_and_one_way_pairs_are_named():
    table = TABLE.drop(len(TABLE) - 1).replace("01001", "99999")
    pairs, (unknown, islands, one_way) = match_neighbours(table, panel())
    np.testing.assert_array_equal(pairs, PAIRS[(PAIRS > 0).all(axis=1)])
    assert "'99999'" in unknown and "'01001'" in islands and one_way.startswith("1 pair ")


def test_an_island_in_a_gal_file_has_an_empty_line(tmp_path):
    (tmp_path / "n.gal").write_text("3\na 0\n\nb 1\nc\nc 1\nb\n")
    pairs, (note,) = match_neighbours(tmp_path / "n.gal", panel(list("abc")))
    assert pairs.tolist() == [[1, 2], [2, 1]] and "'a'" in note


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("weight", [-1, np.nan, "rook"])
def test_rows_with_no_usable_weight_are_still_pairs(weight):
    with pytest.warns(FMFLCMWarning, match="Those count as pairs"):
        assert len(match_neighbours(TABLE.assign(w=weight), panel())[0]) == len(PAIRS)


def test_a_matrix_of_distances_is_doubted():
    assert "neighbour of every other" in match_neighbours(MATRIX + 1, panel())[1][0]


def test_codes_from_one_that_the_panel_partly_shares_are_used_with_a_warning():
    chain = {code: [code + 1] for code in range(1, 20)}
    pairs, notes = match_neighbours(chain, panel([*range(1, 16), 30]))
    assert len(pairs) == 2 * 14 and "look like row numbers" in notes[0]


def test_unequal_weights_are_not_dropped_in_silence():
    kernel = libpysal.graph.Graph.build_distance_band(SQUARES.centroid, 1.5, binary=False)
    pairs, (note,) = match_neighbours(kernel, panel())
    assert len(pairs) == len(PAIRS) and "weights were not used" in note


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x" + TABLE, "Only 0 of the 16 .* '01001'.* 'x01001'"),
        (TABLE[:0], "Only 0 of the 16"),
        (TABLE.set_axis(["from", "to"], axis=1), "needs the columns 'subject' and 'neighbour'"),
        (SQUARES.centroid, "None of the shapes"),
        (np.ones((16, 3)), "not this ndarray"),
        (-MATRIX, "should be positive"),
        (7, "not this int"),
        ("absent.gal", "Cannot open"),
    ],
)
def test_what_cannot_be_used_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        match_neighbours(source, panel())


@pytest.mark.parametrize(
    "text", ["", "3\na 1\nb\nb 1\na\n", "1\na 1\nb\nb 1\na\n", "2\na 2\nb", "a,b"]
)
def test_a_damaged_gal_file_is_refused(text, tmp_path):
    (tmp_path / "n.gal").write_text(text)
    with pytest.raises(InputError, match="cut short or is not a GAL file"):
        match_neighbours(tmp_path / "n.gal", panel(list("ab")))


def by_rows(form, folder):
    """The lattice, with each subject named by its row number."""
    outlines = SQUARES.reset_index(drop=True)
    numbered = libpysal.graph.Graph.build_contiguity(outlines, rook=False)
    return {
        "outlines": outlines,
        "Graph": numbered,
        "W": numbered.to_W(),
        "adjacency list": numbered.adjacency.reset_index(),
        "gal": written(folder / "n.gal", numbered.to_gal),
        "gwt": text(folder / "n.gwt", ["0 16 map POLY_ID", *(f"{a} {b} 1" for a, b in PAIRS)]),
        "matrix": pd.DataFrame(MATRIX.to_numpy()),
    }[form]


@pytest.mark.parametrize(
    "form", ["outlines", "Graph", "W", "adjacency list", "gal", "gwt", "matrix"]
)
def test_row_numbers_are_never_taken_for_codes_in_silence(form, tmp_path):
    source = by_rows(form, tmp_path)
    with pytest.raises(InputError, match=r"0 to 15 .* look like row numbers"):
        match_neighbours(source, panel(np.arange(1, 17)))
    codes = np.random.default_rng(0).permutation(16)
    (note,) = match_neighbours(source, panel(codes))[1]
    assert "look like row numbers, but were taken for the subjects' codes" in note
    for row_numbers, expected in ((np.repeat(codes, 2), codes[PAIRS]), (False, PAIRS)):
        pairs, notes = match_neighbours(
            read_neighbours(source, row_numbers=row_numbers), panel(codes)
        )
        assert notes == [] and pairs.tolist() == sorted(expected.tolist())
    # With the subjects in that very order, only a map's unnamed index is still in doubt.
    assert len(match_neighbours(source, panel(np.arange(16)))[1]) == (form == "outlines")
    with pytest.raises(InputError, match="The rows of 15 subjects"):
        read_neighbours(source, row_numbers=codes[1:])


def test_the_row_numbers_of_a_map_with_some_rows_dropped_are_doubted():
    outlines = SQUARES.reset_index(drop=True).drop([5])
    assert "look like row numbers" in match_neighbours(outlines, panel(np.arange(1, 16)))[1][0]


def test_a_bare_matrix_follows_subjects_that_have_only_one_order(tmp_path):
    np.savetxt(tmp_path / "m.txt", MATRIX)
    for source in (MATRIX.to_numpy(), graph().sparse[::-1, ::-1], tmp_path / "m.txt"):
        pairs, (note,) = match_neighbours(source, panel())
        assert pairs.tolist() == PAIRS.tolist() and "has no codes" in note
        with pytest.raises(InputError, match="--row-numbers"):
            match_neighbours(source, panel(CODES[::-1]))


def test_a_column_of_zeros_and_ones_under_another_name_is_pointed_out():
    with pytest.warns(FMFLCMWarning, match="'touch' is 0 in some"):
        match_neighbours(ALL_PAIRS.rename(columns={"weight": "touch"}), panel())


@pytest.mark.parametrize(
    "lines", [["from,to", "a,b", "b,c", "c,a"], ["subject,neighbour", "a"], ['a,"b'], []]
)
def test_an_error_names_the_file_and_none_of_the_panels_options(lines, tmp_path):
    with pytest.raises(InputError, match=r"n\.csv") as caught:
        match_neighbours(text(tmp_path / "n.csv", lines), panel())
    assert "--separator" not in str(caught.value)


@pytest.mark.parametrize(
    ("file", "flags"),
    [
        ("places.csv", "zero_weights.csv"),
        ("places.csv", "pairs.gwt"),
        ("places_coded.csv", "row_numbers.gal --row-numbers"),
        ("encoded_places.csv", "encoded_pairs.csv --encoding cp1251"),
    ],
)
def test_files_on_the_command_line_give_the_true_neighbours(file, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(CASES)
    model = "--subject id --time year --response y --method adaptive --clusters 1 --spatial errors"
    assert (
        main(["fit", file, *model.split(), f"--out={tmp_path}", "--neighbours", *flags.split()])
        == 0
    )
    result = Result.load(tmp_path / "result.fmflcm")
    # The errors were simulated with an autoregression of 0.7.
    assert result.spatial["errors"] == pytest.approx(0.7, abs=0.05)
    assert len(result._record.pairs) == len(pd.read_csv("true_pairs.csv"))
