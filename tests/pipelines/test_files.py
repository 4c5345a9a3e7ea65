"""Files as people save them: each gives the clean file's result, or a message with the cause."""

import bz2
import gzip
import json
from pathlib import Path

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.formats import base
from pointsketch.pipelines.formats.detection import open_source
from tests.support import read_lines, write_lines, write_parquet

CLEAN = """time,city,x,y
2024-03-04T10:00:00Z,Zürich,1234.5,-2
2024-03-04T11:00:00Z,Zürich,0.25,3000
2024-03-05T00:30:00Z,Orléans,7,1.5
"""
ROWS = [
    dict(zip(["time", "city", "x", "y"], line.split(","), strict=True))
    for line in CLEAN.splitlines()[1:]
]
RECORDS = [row | {"x": float(row["x"]), "y": float(row["y"])} for row in ROWS]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
EPOCHS = [1709546400, 1709550000, 1709598600]
JOB = (
    "kmeans",
    "--k",
    1,
    "--time-column",
    "time",
    "--window",
    "1d",
    "--key-column",
    "city",
    "--resolution",
    0.25,
)
EXPECTED = [
    ("Zürich", "2024-03-04T00:00:00Z", 2, [[617.375, 1499]]),
    ("Orléans", "2024-03-05T00:00:00Z", 1, [[7, 1.5]]),
]


def with_times(*times):
    text = CLEAN
    for row, time in zip(ROWS, times, strict=True):
        text = text.replace(row["time"], str(time))
    return text


def by_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
ENCODINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "no last line break": lambda text: text.rstrip().encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n \n")).encode(),
}
CSV_FORMS = {
    "clean": CLEAN,
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": SEMICOLONS,
    "and thousands points": SEMICOLONS.replace("1234,5", "1.234,5").replace("3000", "3.000"),
    "and thousands spaces": SEMICOLONS.replace("1234,5", "1\u202f234,5"),
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "all quoted": by_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("3000", '"3,000"'),
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces before quotes": by_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "letter case": CLEAN.replace("time,city,x,y", "Time,CITY, X,Y "),
    "title": "Readings, March\n\n" + CLEAN,
    "padded title": "Readings,,,\n,,,\n" + CLEAN + ",,,\n",
    "trailing commas": by_line(lambda line: line + ","),
    "an index column": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "gaps in another column": "".join(
        f"{line},{note}\n"
        for line, note in zip(CLEAN.splitlines(), ["note", "NA", "", '"a\nb"'], strict=True)
    ),
    "epoch seconds": with_times(*EPOCHS),
    "epoch milliseconds": with_times(*(1000 * epoch for epoch in EPOCHS)),
    "offsets": with_times(
        "2024-03-05T00:00:00+14:00", "2024-03-04T11:00+0000", "2024-03-04T19:30:00-05:00"
    ),
    "spaces and no zone": with_times("2024-03-04 10:00:00", "2024-03-04 11:00", "2024-03-05"),
    "mixed times": with_times("2024/3/4 9:00", EPOCHS[1], "2024-03-05 00:30:00.123456789 UTC"),
}
FORMS = {
    **{f"{name}.csv": text.encode() for name, text in CSV_FORMS.items()},
    **{f"{name}.csv": encode(CLEAN) for name, encode in ENCODINGS.items()},
    **{f"{name}.jsonl": encode(LINES) for name, encode in ENCODINGS.items()},
    "UTF-16.tsv": CLEAN.replace(",", "\t").encode("utf-16"),
    "quoted numbers.jsonl": "".join(json.dumps(row) + "\n" for row in ROWS).encode(),
    "mixed types and case.jsonl": LINES.replace("0.25", '"0.25"')
    .replace('"city"', '"City"')
    .encode(),
    "one array.json": json.dumps(RECORDS, indent=1).encode(),
    "packed.csv.gz": gzip.compress(CLEAN.encode()),
    "packed.jsonl.bz2": bz2.compress(LINES.encode()),
    "no suffix": LINES.encode(),
}


def answers(command, *words):
    return [
        (r["key"], r["window_start"], r["count"], r["centers"])
        for r in command.results(*JOB, *words)
    ]


@pytest.mark.parametrize("name", FORMS)
def test_a_form_gives_the_clean_result(command, name):
    Path(name).write_bytes(FORMS[name])
    assert answers(command, name) == EXPECTED


def test_binary_formats_give_the_clean_result(command):
    table = pa.Table.from_pylist(RECORDS)
    table = table.set_column(0, "time", table["time"].cast(pa.timestamp("ms", "Asia/Tokyo")))
    pq.write_table(table.set_column(1, "city", table["city"].dictionary_encode()), "in.parquet")
    kinds = {
        "time": {"type": "long", "logicalType": "timestamp-millis"},
        "city": "string",
        "x": ["null", "double"],
        "y": "float",
    }
    with open("in.avro", "wb") as file:
        schema = {
            "type": "record",
            "name": "R",
            "fields": [{"name": n, "type": t} for n, t in kinds.items()],
        }
        fastavro.writer(file, schema, table.to_pylist(), codec="deflate")
    kinds = [("time", "M8[s]"), ("city", "U9"), ("x", ">f8"), ("y", "f4")]
    np.save(
        "in.npy",
        np.array(
            [(epoch, *list(r.values())[1:]) for epoch, r in zip(EPOCHS, RECORDS, strict=True)],
            kinds,
        ),
    )
    for name in "in.parquet", "in.avro", "in.npy":
        assert answers(command, name) == EXPECTED


def test_an_avro_union_may_change_its_branch_late_in_the_file(command):
    records = [{"x": 1, "y": 0.0}] * 2048 + [{"x": 1.5, "y": 0.0}] * 2048 + [{"x": 1, "y": "?!"}]
    fields = [{"name": name, "type": ["string", "long", "double"]} for name in "xy"]
    with open("in.avro", "wb") as file:
        fastavro.writer(file, {"type": "record", "name": "R", "fields": fields}, records)
    result = command.result("kmeans", "in.avro", "--k", 1, "--dead-letter", "bad.jsonl")
    assert result["centers"] == [pytest.approx([1.25, 0], abs=1e-5)]
    assert [letter["row"] for letter in read_lines("bad.jsonl")] == [4097]


def test_files_of_one_job_may_differ_in_column_order_and_format(command):
    Path("a.csv").write_text(CLEAN[: CLEAN.index("2024-03-05")])
    Path("b.csv").write_text("Y;X;city;time\n1,5;7;Orléans;2024-03-05\n")
    Path("c.csv").write_text("")
    assert answers(command, "?.csv") == EXPECTED


def test_points_with_no_names_or_in_one_column(command):
    points = [[1.5, 2], [3, 4], [4.5, 9]]
    Path("bare.csv").write_text("1.5,2\n3,4\n4.5,9\n")
    Path("arrays.csv").write_text("v\n" + "".join(f'"{point}"\n' for point in points))
    write_lines("bare.jsonl", points)
    write_lines("arrays.jsonl", [{"v": point, "name": "n"} for point in points])
    write_lines("nested.jsonl", [{"at": {"x": x, "y": y}} for x, y in points])
    write_parquet("arrays.parquet", v=points)
    np.save("rows.npy", points)
    np.save("columns.npy", np.asfortranarray(points, np.float32))
    for path in list(Path().iterdir()):
        result = command.result("kmeans", path, "--k", 1)
        assert (result["count"], result["centers"]) == (3, [[3, 5]]), path


def test_an_item_is_the_same_in_every_format(command):
    ids, values, names = [2**60, 2**60 + 1, 2**60], [0.5, 2.0, 0.5], ["NA", "007", "NA"]
    write_parquet("in.parquet", id=ids, value=values, name=names)
    write_lines("in.jsonl", pq.read_table("in.parquet").to_pylist())
    Path("in.csv").write_text(
        "id,value,name\n"
        + "".join(f"{a},{b},{c}\n" for a, b, c in zip(ids, values, names, strict=True))
    )
    assert command.result("f2", "in.*", "--columns", "id,value,name")["estimate"] == 6**2 + 3**2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            with_times("03/04/2024", "03/04/2024", "03/05/2024"),
            "row 2: column 'time': '03/04/2024' is ambiguous",
        ),
        (with_times(20240304, 20240304, 20240305), "--time-unit"),
        ("time;city;x\n1;a;1.234\n", "'1.234' could be 1.234 or 1234; give --decimal"),
        ('time,city,x\n1,a,"1,234"\n', "give --decimal"),
        (CLEAN.replace("0.25", "NA"), "row 3: column 'x': 'NA' is a missing value"),
        (CLEAN.replace("0.25", ""), "row 3: column 'x': the value is missing"),
        (CLEAN.replace("0.25", "nan"), "row 3: column 'x': nan"),
        (CLEAN.replace("0.25", "-inf"), "row 3: column 'x': -inf"),
        (CLEAN.replace("0.25", "1e308"), "row 3: column 'x': 1e+308"),
        (CLEAN.replace("0.25", "0,25"), "row 3: expected 4 cells, found 5"),
        (CLEAN.replace("Orléans", '"Orléans'), "row 4 opens a quote"),
        (CLEAN.replace("x,y", "x,x"), "2 columns are called 'x'"),
        (CLEAN.replace("city", "citi"), "no column 'city'; did you mean 'citi'?"),
        ("PK\x03\x04", "save it as CSV"),
    ],
    ids=lambda value: value[:30],
)
def test_a_doubtful_file_gets_a_message_with_the_cause(command, text, cause):
    Path("in.csv").write_text(text)
    message = command.error(*JOB, "in.csv")
    assert "in.csv" in message
    assert cause in message


def test_flags_settle_what_is_ambiguous(command):
    Path("in.csv").write_text(with_times("04.03.2024", "04.03.2024", "05.03.2024"), "mac-roman")
    assert (
        answers(command, "in.csv", "--time-format", "%d.%m.%Y", "--encoding", "mac-roman")
        == EXPECTED
    )
    Path("in.csv").write_text("0;1\n1.234;2\n")
    assert "--header" in command.error("kmeans", "in.csv", "--k", 1)
    assert command.result("kmeans", "in.csv", "--k", 1, "--header", "yes", "--decimal", ",")[
        "centers"
    ] == [[1234, 2]]
    Path("in.csv").write_text("x\n1,5\n2,5\n")
    assert "--delimiter" in command.error("kmeans", "in.csv", "--k", 1)
    assert command.result("kmeans", "in.csv", "--k", 1, "--delimiter", ";")["centers"] == [[2]]


def test_dead_letters_hold_every_bad_row_with_its_reason(command):
    Path("in.jsonl").write_text(
        '{"x": 1}\n{"x": NaN}\n\nnot json\n{"x": 99}\n'
        '{"y": 1}\n{"x": [1]}\n7\n{"x": 3}\n{"x": "many"}\n'
    )
    result = command.result(
        "kmeans",
        "in.jsonl",
        "--k",
        1,
        "--columns",
        "x",
        "--bounds=0:9",
        "--dead-letter",
        "bad.jsonl",
    )
    assert (result["centers"], result["rows"]) == ([[2]], {"read": 9, "deleted": 0, "rejected": 7})
    letters = read_lines("bad.jsonl")
    assert [letter["row"] for letter in letters] == [2, 4, 5, 6, 7, 8, 10]
    assert letters[2]["reason"] == "column 'x': 99 is outside the bounds 0:9; widen --bounds"


def test_no_rows_is_an_empty_result(command):
    Path("in.csv").write_text("x,y\n")
    assert command.result("kmeans", "in.csv", "--k", 1)["status"] == "empty"


def test_a_pickled_array_is_never_loaded(command):
    np.save("in.npy", np.array([{"a": 1}]), allow_pickle=True)
    assert "arrays of object are not read" in command.error("kmeans", "in.npy", "--k", 1)


@pytest.mark.parametrize("name", ["in.csv", "in.jsonl", "in.avro", "in.parquet", "in.npy"])
def test_a_file_split_between_workers_is_read_the_same(command, monkeypatch, name):
    notes = ['5" wide', "é\r\n€ 1,2,3\n😀", 'a ""b""\n', "plain"]
    rows = [
        {"x": float("nan") if i == 777 else float(i), "y": float(i % 7), "note": notes[i % 4]}
        for i in range(1000)
    ]
    cells = (
        f"{r['x']},{r['y']}," + (f'"{r["note"]}"' if "\n" in r["note"] else r["note"]) for r in rows
    )
    Path("in.csv").write_bytes(("\ufefftitle\r\nx,y,note\r\n" + "\r\n".join(cells)).encode())
    write_lines("in.jsonl", rows)
    pq.write_table(pa.Table.from_pylist(rows), "in.parquet", row_group_size=90)
    np.save("in.npy", np.array([(r["x"], r["y"]) for r in rows], [("x", "f8"), ("y", "f8")]))
    fields = [
        {"name": n, "type": t} for n, t in {"x": "double", "y": "double", "note": "string"}.items()
    ]
    with open("in.avro", "wb") as file:
        fastavro.writer(
            file, {"type": "record", "name": "R", "fields": fields}, rows, sync_interval=500
        )
    flags = (
        "regress",
        name,
        "--columns",
        "x",
        "--target",
        "y",
        "--improving",
        "--dead-letter",
        "bad.jsonl",
    )
    whole = command.result(*flags)
    monkeypatch.setattr(base, "SPLIT_BYTES", 2000)
    monkeypatch.setattr(base, "CHUNK_BYTES", 997)
    assert len(list(open_source(name, ReadingSettings(), ()).splits(counted=False))) > 4
    assert command.result(*flags) == whole
    assert whole["count"] == 999
    assert [letter["row"] for letter in read_lines("bad.jsonl")] == [
        780 if name == "in.csv" else 778
    ]
    assert (
        command.result(
            "facility",
            name,
            "--opening-cost",
            9,
            "--method",
            "random-order",
            "--dead-letter",
            "bad.jsonl",
        )["count"]
        == 999
    )


@pytest.mark.parametrize("name", ["in.parquet", "in.npy", "in.csv.gz", "in.avro"])
def test_a_truncated_file_is_named(command, name):
    write_parquet("in.parquet", x=np.arange(9999))
    np.save("in.npy", np.arange(9999))
    Path("in.csv.gz").write_bytes(gzip.compress(CLEAN.encode() * 99))
    with open("in.avro", "wb") as file:
        fastavro.writer(
            file,
            {"type": "record", "name": "R", "fields": [{"name": "x", "type": "long"}]},
            [{"x": 1}] * 99,
        )
    Path(name).write_bytes(Path(name).read_bytes()[:-30])
    assert name in command.error("kmeans", name, "--k", 1)


def test_a_bad_row_among_several_workers_prints_one_error(command):
    Path("in.csv").write_text("x\n1\n2\nfar\n")
    workers = "--direct_running_mode", "multi_threading", "--direct_num_workers", 2
    assert "row 4" in command.error("kmeans", "in.csv", "--k", 1, "--bounds=0:9", *workers)
    assert command.err.count("row 4") == 1
