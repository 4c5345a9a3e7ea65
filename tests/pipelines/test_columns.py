"""What columns mean: places, times, numbers in spreadsheets, marks on dead rows, vectors, items."""

import base64
import json
import struct
import uuid
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.planning import preflight
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import F2Sketch, InputError, RegressionSketch
from pointsketch.transforms.rows import Tally, misreadings, times
from pointsketch.transforms.rows.batch import ITEMS, POINTS, TIME, Batch
from pointsketch.transforms.rows.decoder import decode
from tests.support import as_flags, write_lines, write_parquet

PLACES = [[59.91, 10.75], [-33.87, 151.21], [4.71, -74.07]]
KMEANS = {"name": "kmeans", "k": 1}


@pytest.fixture
def read(capsys, tmp_path, monkeypatch):
    """Reads a file as a job would, with no pipeline. It gives the batch, and all that was said."""
    monkeypatch.chdir(tmp_path)

    def read(path, problem=KMEANS, **settings):
        job = jobs.build({"inputs": [path], **settings}, [problem])
        inputs = InputFiles.matching(job.inputs, job)
        monitor.begin_job()
        schema = preflight.top_of(job, inputs, preflight.declared_schema(job)).schema
        batches, tally, said = [], Tally(), []
        for source in (inputs.open(name, job, schema.wanted.names) for name in inputs.paths):
            for chunk in source.read(next(source.splits(counted=False)), schema.wanted):
                decoded = decode(chunk, schema, job.spelling, None)
                tally += misreadings.about_later_columns(schema, chunk)
                tally += decoded.tally
                batches.append(decoded.batch)
                said += map(str, decoded.rejects)
        said += [capsys.readouterr().err, as_flags(tally.notices)]
        return Batch.concatenate(batches), "\n".join(said)

    return read


def written(text, name="in.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def wkb(latitude, longitude):
    return struct.pack("<BIdd", 1, 1, longitude, latitude)


def postgis(latitude, longitude):
    return struct.pack(">BIIddd", 0, 0xA0000001, 4326, longitude, latitude, 12.0)


def geojson(latitude, longitude):
    return {"type": "Point", "coordinates": [longitude, latitude]}


ENCODINGS = {
    "wkb": wkb,
    "postgis": lambda *place: postgis(*place).hex().upper(),
    "mysql": lambda *place: struct.pack("<I", 4326) + wkb(*place),
    "debezium": lambda *place: {"wkb": base64.b64encode(wkb(*place)).decode(), "srid": 4326},
    "wkt": lambda latitude, longitude: f"POINT ({longitude} {latitude})",
    "ewkt": lambda latitude, longitude: f"SRID=4326;Point Z({longitude} {latitude} 3)",
    "geojson": geojson,
    "geojson text": lambda *place: json.dumps(geojson(*place)),
    "geoarrow": lambda latitude, longitude: {"x": longitude, "y": latitude},
}


@pytest.mark.parametrize("settings", [{}, {"columns": "shape"}])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_points_are_read_in_every_encoding(read, encoding, settings):
    shapes = [ENCODINGS[encoding](*place) for place in PLACES]
    path = write_parquet("in.parquet", stars=[1.5, 2.5, 4.0], shape=shapes, fee=[9.5, 3.5, 1.0])
    batch, said = read(path, metric="geo", **settings)
    assert batch.arrays[POINTS].tolist() == PLACES
    assert "warning" not in said


def test_points_keep_their_own_order_on_a_plane_and_other_shapes_are_bad_rows(read):
    path = written('shape\nPOINT (1 2)\n"LINESTRING (0 0, 1 1)"\nPOINT EMPTY\nPOINT (3 4)\n')
    batch, said = read(path)
    assert batch.arrays[POINTS].tolist() == [[1, 2], [3, 4]]
    assert "row 3: column 'shape': expected a point, not 'LINESTRING" in said


@pytest.mark.parametrize("indent", [None, 2])
def test_a_geojson_collection_is_read(read, indent):
    features = [
        {"type": "Feature", "properties": {"height": 5.5}, "geometry": geojson(*place)}
        for place in PLACES
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features}, indent=indent)
    assert read(written(text, "in.geojson"), metric="geo")[0].arrays[POINTS].tolist() == PLACES


@pytest.mark.parametrize("names", ["lng,lat", "Longitude (deg),Latitude (deg)", "stopLon,stopLat"])
def test_latitude_and_longitude_are_found_by_name(read, names):
    path = written(f"fare,{names}\n" + "".join(f"7.5,{lon},{lat}\n" for lat, lon in PLACES))
    for settings in {}, {"columns": names}:
        assert read(path, metric="geo", **settings)[0].arrays[POINTS].tolist() == PLACES


@pytest.mark.parametrize("as_array", [False, True])
def test_an_assumed_order_is_told_with_the_way_to_swap_it(read, as_array):
    rows = [{"at": [lon, lat]} if as_array else {"a": lon, "b": lat} for lat, lon in PLACES]
    said = read(write_lines("in.jsonl", rows), metric="geo")[1]
    assert "warning: taking" in said
    columns = said.split("give --columns ")[1].split()[0]
    assert read("in.jsonl", metric="geo", columns=columns)[0].arrays[POINTS].tolist() == PLACES


def test_the_user_chooses_among_several_places(read):
    path = written("from_lon,from_lat,to_lon,to_lat\n1.5,2.5,3.5,4.5\n")
    with pytest.raises(InputError, match=r"several places.*--columns from_lat,from_lon"):
        read(path, metric="geo")
    batch, _ = read(path, metric="geo", columns="from_lat,from_lon")
    assert batch.arrays[POINTS].tolist() == [[2.5, 1.5]]


@pytest.mark.parametrize(
    ("zone", "store_schema", "hours"), [(None, False, 0), ("UTC", True, 0), (None, True, 5)]
)
def test_int96_holds_instants_unless_arrow_wrote_it_naive(read, zone, store_schema, hours):
    table = pa.table({"t": pa.array([10**15], pa.timestamp("us", zone)), "x": [1.0]})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": store_schema}
    pq.write_table(table, "in.parquet", **options)
    batch, _ = read("in.parquet", time_column="t", timezone="America/Bogota")
    assert batch.arrays[TIME].tolist() == [10**15 + hours * 3600 * times.SECOND]


@pytest.mark.parametrize(
    ("settings", "moment", "windows"),
    [
        ({"window": "1mo"}, "2024-02-29T23:59", ["2024-02-01/2024-03-01"]),
        ({"window": "1y"}, "1969-07-20", ["1969-01-01/1970-01-01"]),
        ({"window": "3mo", "window_offset": "1mo"}, "2024-01-31", ["2023-11-01/2024-02-01"]),
        ({"window": "1mo", "window_offset": "14d"}, "2024-01-14", ["2023-12-15/2024-01-15"]),
        (
            {"window": "2mo", "every": "1mo"},
            "2024-03-31T12:00",
            ["2024-03-01/2024-05-01", "2024-02-01/2024-04-01"],
        ),
        ({"window": "1w", "window_offset": "4d"}, "2024-03-31T23:00", ["2024-03-25/2024-04-01"]),
        (
            {"window": "2d", "every": "1d", "window_offset": "6h"},
            "2024-03-31T05:00",
            ["2024-03-30T06/2024-04-01T06", "2024-03-29T06/2024-03-31T06"],
        ),
        (  # a time that the clock skips
            {"window": "1d", "window_offset": "2h30m"},
            "2024-03-31T12:00",
            ["2024-03-31T02:30/2024-04-01T02:30"],
        ),
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_windows_follow_the_calendar_and_the_offset(settings, moment, windows, zone):
    def micros(text):
        return times.from_datetime(datetime.fromisoformat(text), ZoneInfo(zone or "UTC"))

    settings = settings | ({"timezone": zone} if zone else {})
    windowing = jobs.build({"inputs": ["a"], "time_column": "t", **settings}, []).windowing
    row = Batch("", np.ones(1, int), np.ones(1, int), {TIME: np.array([micros(moment)])})
    ((slot, _),) = windowing.cut(row)
    expected = {tuple(map(micros, window.split("/"))) for window in windows}
    assert set(windowing.windows_of(*slot[1:])) == expected


def test_numbers_as_accountants_and_east_asian_keyboards_write_them(read):
    batch, _ = read(written('x\n5\n(8)\n8-\n"(1,234.50)"\n１２．５\n－３\n2.5 -\n'))
    assert batch.arrays[POINTS][:, 0].tolist() == [5, -8, -8, -1234.5, 12.5, -3, -2.5]
    batch, said = read(written("x;y\n(1,5);2,5-\n(-1);1\n1-2;1\n3,5;4\n"))
    assert batch.arrays[POINTS].tolist() == [[-1.5, -2.5], [3.5, 4]]
    assert said.count("is not a number") == 2


@pytest.mark.parametrize(
    ("above", "below", "word"),
    [
        (",kg,m/s\n", "", "units"),
        ("-,[t],[km/h]\n", "", "units"),
        ("", "Total,9,60\n", "total"),
        ("", "Grand Total:,9,\n,,\n\n", "total"),
    ],
)
def test_units_and_totals_are_left_out_and_named(read, above, below, word):
    batch, said = read(written(f"name,x,y\n{above}a,1,10\nb,3,20\nc,5,30\n{below}"))
    assert batch.arrays[POINTS].tolist() == [[1, 10], [3, 20], [5, 30]]
    assert word in next(line for line in said.splitlines() if "warning:" in line)


def test_a_row_that_only_resembles_a_total_stays(read):
    assert len(read(written("firm,x\nShell,1\nEni,5\nBP,9\nTotal,4\n"))[0]) == 4
    assert len(read(written("sex,x\nF,1\nM,2\nTotal,3\nF,4\nM,5\nTotal,9\n"))[0]) == 6
    batch, said = read(written("x\n" + "".join(f"{x}\n" for x in [*range(10), 45])))
    assert len(batch) == 11
    assert "row 12 is the sum of the rows above it" in said


def test_a_spreadsheets_day_numbers_are_not_taken_for_seconds_in_silence(read):
    assert "spreadsheet's date" in read(written("date,x\n45382,1\n"), time_column="date")[1]
    assert "warning" not in read(written("date,x\n2024-03-31,1\n"), time_column="date")[1]


def test_sql_servers_codes_need_no_flag(read):
    rows = "".join(f"0x00A{code},{code},0x03,{code}.5\n" for code in (2, 3, 4, 1))
    batch, said = read(written(f"__$start_lsn,__$operation,__$update_mask,x\n{rows}"))
    assert batch.weights.tolist() == [1, -1, 1, -1]
    assert batch.arrays[POINTS].shape == (4, 1)
    assert "warning" not in said
    assert "--primary-key" in read(written("__$operation,x\n2,1.5\n4,2.5\n"))[1]


def test_a_deletion_time_is_noticed_below_the_top_of_the_input(read):
    Path("days").mkdir()
    for day, moment in enumerate([None, datetime(2024, 1, 1, tzinfo=UTC)]):
        column = pa.array([moment], pa.timestamp("s"))
        write_parquet(f"days/{day}.parquet", x=[1.5], deletedAt=column)
    assert "warning" not in read("days/0.parquet")[1]
    assert "--op-column deletedAt" in read("days")[1]
    assert read("days", op_column="deletedAt")[0].weights.tolist() == [1, 0]


@pytest.mark.parametrize("first_line", ["", "4 8\n"])
def test_any_sign_may_be_the_word_of_a_word_vector(read, first_line):
    vectors = np.arange(32).reshape(4, 8) / 4
    words = "the", '"', "#", "1984"
    lines = (f"{word} {' '.join(map(str, v))} \n" for word, v in zip(words, vectors, strict=True))
    batch, _ = read(written(first_line + "".join(lines), "words.txt"))
    assert batch.arrays[POINTS].tolist() == vectors.tolist()


def test_a_saved_data_set_is_read_without_its_descriptions_and_caches(read):
    Path("set/train").mkdir(parents=True)
    table = pa.table({"v": [[1.0, 2.0]]})
    for name in "data-00000-of-00001", "cache-0123456789abcdef":
        with pa.ipc.new_stream(f"set/train/{name}.arrow", table.schema) as writer:
            writer.write_table(table)
    for name in "dataset_dict", "train/state", "train/dataset_info":
        written('{\n"size": 1\n}', f"set/{name}.json")
    assert read("set")[0].arrays[POINTS].tolist() == [[1, 2]]


def test_cosine_takes_the_vector_alone_also_in_braces(read):
    path = written('tokens,v\n300,"{0.6,-8e-1}"\n20,"{1,0}"\n')
    assert read(path, metric="cosine")[0].arrays[POINTS].tolist() == [[0.6, -0.8], [1, 0]]
    assert "warning: left out 'v' (an array in braces)" in read(path)[1]
    assert read(path, columns="tokens,v")[0].arrays[POINTS].shape == (2, 3)


def test_long_digit_strings_are_no_coordinates_and_stay_apart_as_items(read):
    accounts = [10**20 + i for i in range(3)]
    path = write_lines("in.jsonl", [{"account": account, "x": 0.5} for account in accounts])
    items = read(path, {"name": "f2"}, columns="account")[0].arrays[ITEMS]
    assert len(np.unique(items)) == 3
    batch, said = read(written("account,x\n" + "".join(f"{a},0.5\n" for a in accounts)))
    assert batch.arrays[POINTS].shape == (3, 1)
    assert "'account' (too long for a number)" in said


@pytest.mark.parametrize(
    "texts", [["3.1", "3.10", "3.1"], ["1e+03", "1000"], ["0.10000000000000000001", "0.1"]]
)
def test_items_that_spell_one_number_stay_apart(read, texts):
    for path in write_parquet("in.parquet", v=texts), written("\n".join(["v", *texts])):
        assert len(np.unique(read(path, {"name": "f2"})[0].arrays[ITEMS])) == 2


def test_items_of_one_spelling_still_cancel_those_of_a_typed_file(read):
    sketch, typed = F2Sketch(), write_parquet("in.parquet", price=[2.5, 3.0, 3.0])
    sketch.insert(read(written("price\n2.50\n3.00\n3.00\n"), {"name": "f2"})[0].arrays[ITEMS])
    sketch.delete(read(typed, {"name": "f2"})[0].arrays[ITEMS])
    assert sketch == sketch.empty()


def test_spellings_that_meet_only_across_files_get_advice_that_works(read):
    Path("days").mkdir()
    written("v\n3.1\n", "days/a.csv")
    written("v\n3.10\n", "days/b.csv")
    assert "give --verbatim" in read("days", {"name": "f2"})[1]
    batch, said = read("days", {"name": "f2", "verbatim": True})
    assert len(np.unique(batch.arrays[ITEMS])) == 2
    assert "warning" not in said


@pytest.mark.parametrize("as_text", [False, True])
def test_flags_and_times_are_predictors(read, as_text):
    hours, flags = np.arange(20), np.arange(20) % 3 == 0
    moments = [datetime(2024, 1, 1, tzinfo=UTC) + timedelta(hours=int(hour)) for hour in hours]
    columns = {"t": moments, "on": flags.tolist()}
    if as_text:
        columns = {name: list(map(str, values)) for name, values in columns.items()}
    path = write_parquet("in.parquet", **columns, y=36.0 * hours - 4 * flags)
    batch, _ = read(path, {"name": "regress", "target": "y"}, columns="t,on")
    sketch = RegressionSketch(3)
    sketch.insert(np.column_stack([batch.arrays[POINTS], batch.arrays["number", "y"]]))
    assert sketch.regress().coefficients[1:] == pytest.approx([0.01, -4])


def test_a_date_among_numbers_is_still_a_bad_row(read):
    path = written("x,y\n1,2\n2,4\n2024-03-01,6\nmany,1\n3,6\n")
    batch, said = read(path, {"name": "regress", "target": "y"})
    assert len(batch) == 3
    assert "'2024-03-01' is not a number" in said


def test_a_kept_uuid_is_spelt_as_one(command):
    name = uuid.UUID(int=2**100 + 7)
    ids = pa.array([name.bytes, None], pa.uuid())
    write_parquet("in.parquet", x=[0.0, 9.0], order=ids)
    flags = "--k=2", "--columns=x", "--keep-columns=order"
    examples = command.result("kmeans", "in.parquet", *flags)["examples"]
    assert {row["order"] for (row,) in examples} == {str(name), None}
