"""Input that would give a meaningless answer is read rightly, or gets a notice that names it."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from pointsketch.sketches import KMeansSketch
from pointsketch.transforms.rows import (
    POINTS,
    TIME,
    Chunk,
    Schema,
    Spelling,
    about_columns,
    decode,
    table_of,
    times,
)

RANDOM = np.random.default_rng(0)
NOISE = RANDOM.normal(50, 5, (600, 2))


def read(columns, spelling=None, **roles):
    """The fitted schema, the batch, and the codes of all notices."""
    table = pa.table(columns)
    chunk = Chunk("", table, np.arange(len(table)) + 1)
    schema = Schema(**roles).fitted(chunk, complete=True)
    decoded = decode(chunk, schema, spelling or Spelling(), None)
    assert not decoded.rejects, decoded.rejects[0]
    return (
        schema,
        decoded.batch,
        [n.code for n in (*about_columns(schema, table), *decoded.tally.notices)],
    )


def advice(points, **options):
    sketch = KMeansSketch(3, **options)
    sketch.insert(points)
    return sketch.kmeans(3).advice_codes


@pytest.mark.parametrize("name", ["customer_key", "userid", "OrderKey", "zip_code", "invoice_no"])
def test_an_id_is_no_coordinate(name):
    assert read({name: np.arange(100) + 5000, "x": NOISE[:100, 0]})[0].columns == ("x",)


@pytest.mark.parametrize("name", ["paid", "education_num", "key", "room_number"])
def test_a_count_with_a_name_like_an_ids_is_a_coordinate(name):
    assert read({name: RANDOM.integers(0, 900, 100), "x": NOISE[:100, 0]})[0].columns == (name, "x")


@pytest.mark.parametrize(("factor", "codes"), [(12, ["swamping-column"]), (6, [])])
def test_a_column_with_nearly_all_the_variance_is_named(factor, codes):
    assert advice(NOISE * [factor, 1]) == codes
    assert advice(NOISE * [factor, 1], scale=[1 / factor, 1]) == []


def test_a_rare_far_cluster_is_no_swamping_column():
    assert advice(np.vstack([NOISE, NOISE[:5] + np.array([40_000, 0])])) == []


@pytest.mark.parametrize("code", [-9999, 999_999, -999.9, 65_535, -32_768, -3.4e38])
@pytest.mark.parametrize("rows", [1, 30])
def test_a_code_for_no_data_is_named(code, rows):
    points = NOISE.copy()
    points[:rows, 1] = code
    assert advice(points) == ["no-data-code"]
    assert advice(points[rows:]) == []


def test_a_price_of_999_among_its_like_is_no_code():
    assert advice(np.column_stack([np.linspace(5, 999, 600), 50 * NOISE[:, 1]])) == []


@pytest.mark.parametrize(("place", "codes"), [([0, 0], ["null-island"]), ([0, 32.6], [])])
def test_failed_geocodes_are_named(place, codes):
    assert advice(np.vstack([NOISE, place]), metric="geo") == codes


@pytest.mark.parametrize("names", [["lat", "lon"], ["pickup_longitude", "pickup_latitude"]])
def test_degrees_get_a_hint_of_the_geo_metric(names):
    assert advice(NOISE, columns=names) == ["flat-degrees"]
    assert advice(NOISE, columns=sorted(names), metric="geo") == []
    assert advice(NOISE, columns=["x", "y"]) == []


@pytest.mark.parametrize("name", ["_sign", "Sign", "mz_diff"])
def test_a_column_of_signs_is_named(name):
    columns = {"x": NOISE[:4, 0], name: [1, 1, 1, -1]}
    assert read(columns)[2] == ["unused-ops"]
    assert read(columns, op=name)[1].weights.tolist() == [1, 1, 1, -1]


@pytest.mark.parametrize("kind", [str, int])
def test_strings_of_bits_are_named(kind):
    bits = RANDOM.integers(0, 2, (50, 12))
    assert read({"print": [kind("".join(map(str, row))) for row in bits]})[2] == ["bit-strings"]
    assert read({"print": bits.tolist()})[2] == []
    assert read({"size": [10, 100, 1000, 10**6, 10**7, 10**8]})[2] == []


@pytest.mark.parametrize(
    ("values", "pattern", "start"),
    [
        ([2021, 2023], "%Y", "2021-01"),
        (["202501", "202512"], "%Y%m", "2025-01"),
        ([1999.0, 2000.0], "%Y", "1999-01"),
    ],
)
def test_years_and_months_are_not_taken_for_seconds_in_silence(values, pattern, start):
    columns = {"x": [1, 2], "t": values}
    assert read(columns, time="t")[2] == ["calendar-numbers"]
    _, batch, codes = read(columns, Spelling(time_format=pattern), time="t")
    assert (times.iso(int(batch.arrays[TIME][0]))[:7], codes) == (start, [])


@pytest.mark.parametrize(
    ("date", "pattern", "codes"),
    [
        ("7/1/64", "%m/%d/%y", ["two-digit-years"]),
        ("01-Jul-58", "%d-%b-%y", ["two-digit-years"]),
        ("7/1/24", "%m/%d/%y", []),
        ("7/1/1964", "%m/%d/%Y", []),
    ],
)
def test_two_digit_years_that_land_far_ahead_are_named(date, pattern, codes):
    assert read({"x": [1], "t": [date]}, Spelling(time_format=pattern), time="t")[2] == codes


@pytest.mark.parametrize(
    ("keys", "codes"),
    [(["7", "7.0"], ["respelt-keys"]), (["-3.00", "12"], ["respelt-keys"]), (["7", "7.5"], [])],
)
def test_keys_that_spell_one_number_in_two_ways_are_named(keys, codes):
    assert read({"x": [1, 2], "k": keys}, key="k")[2] == codes


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["14/03/2026", "04/03/2026"], "2026-03-04T00:00:00Z"),
        (["03/14/2026 9:00", "3/4/2026 1:30 PM"], "2026-03-04T13:30:00Z"),
        (["14.03.2026", "04.03.2026 12:05:09"], "2026-03-04T12:05:09Z"),
        (["4 Mar 2026"], "2026-03-04T00:00:00Z"),
        (["04-MAR-2026 12:10 am"], "2026-03-04T00:10:00Z"),
        (["March 4th, 2026"], "2026-03-04T00:00:00Z"),
        (["Wed, 04 Mar 2026 10:00:00 +0100"], "2026-03-04T09:00:00Z"),
    ],
)
def test_a_date_with_one_reading_is_read(written, meant):
    batch = read({"x": [1] * len(written), "t": written}, time="t")[1]
    assert times.iso(int(batch.arrays[TIME][-1])) == meant


@pytest.mark.parametrize("written", [["04/03/2026"], ["14/03/2026", "03/14/2026"], ["4 Foo 2026"]])
def test_a_date_with_two_readings_or_none_is_refused(written):
    column = pa.array(written)
    _, reasons = times.parse(column, Spelling(day_first=times.is_day_first(column)))
    assert len(reasons) == len(written)


def test_iso_times_may_stand_among_those_of_a_pattern():
    column = pa.array(["01/15/2024", "2024-01-20T02:58:41.000Z"])
    moments, reasons = times.parse(column, Spelling(time_format="%m/%d/%Y"))
    assert (times.iso(int(moments[1])), reasons) == ("2024-01-20T02:58:41Z", {})
    assert times.parse(pa.array(["2024-01-20"]), Spelling(time_format="%Y-%d-%m"))[1]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("$1,031.04", 1031.04),
        ("-$5", -5),
        ("($2.50)", -2.5),
        ("7 €", 7),
        ("USD 12", 12),
        ("54%", 0.54),
    ],
)
def test_money_and_percentages_are_numbers(written, meant):
    _, batch, codes = read({"x": [written]})
    assert (batch.arrays[POINTS].tolist(), codes) == ([[meant]], [])


def test_several_currencies_in_a_column_are_named():
    assert read({"x": ["$5", "¥700"]})[2] == ["mixed-currencies"]
    assert read({"x": ["$5", "$4.70"]})[2] == []


@pytest.mark.parametrize(("outer", "inner"), [("list", "element"), ("bag", "array_element")])
def test_a_list_that_keeps_parquets_wrapping_is_a_vector(outer, inner):
    rows = [{"v": {outer: [{inner: 1.5}, {inner: at}]}} for at in (2.0, 3.0)]
    assert read(table_of(rows))[1].arrays[POINTS].tolist() == [[1.5, 2], [1.5, 3]]


@pytest.mark.parametrize("cell", ["SRID=4326;A", "a|b", '"a;b;c"'])
def test_a_mark_inside_the_cells_is_no_delimiter(command, cell):
    Path("in.csv").write_text("x,tags\n" + "".join(f"{x},{cell}\n" for x in range(9)))
    assert command.result("kmeans", "in.csv", "--k", 1)["centers"] == [[4]]


@pytest.mark.parametrize("again", ["--k 2", "--k=2", "--columns y"])
def test_a_flag_that_is_given_twice_is_named(command, told, again):
    Path("in.csv").write_text("x,y\n1,2\n")
    flags = "kmeans", "in.csv", "--k", 1, "--columns", "x"
    command(*flags, "--k", 1)
    assert not told
    command(*flags, *again.split())
    assert told == ["repeated-flag"]


@pytest.mark.parametrize(
    ("other", "codes"),
    [
        *((spelt, ["respelt-categories"]) for spelt in ("Caf\xe9", "cafe\u0301", "caf\xe9.")),
        ("caf\xe9s", []),
    ],
)
def test_categories_that_differ_only_in_spelling_are_named(other, codes):
    table = pa.table({"place": ["caf\xe9", "bar", other]})
    chunk = Chunk("", table, np.arange(3) + 1)
    schema = Schema(columns=("place",)).fitted(chunk, complete=True).with_learning(chunk)
    assert [notice.code for notice in about_columns(schema, table)] == codes
