import bz2
import gzip
import io
import lzma
import random
import subprocess
import sys
from datetime import datetime, timezone

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from anchor_core import InputError, Topology
from anchor_core.files import ordering
from anchor_core.files.streams import Source
from anchor_core.files.traces import read_trace
from anchor_core.geometry.projection import Projection
from anchor_core.trace import Rows, join

T = 1716483600  # 2024-05-23T17:00:00Z
ROWS = [(T, "007", 1000.5, -20.25), (T, "7#2_1.5", 1200.125, 30), (T + 1, "7", 900, 0), (T + 2.5, "007", 1010.5, -21)]


def lines(form, header="", rows=ROWS):
    return header + "".join(form.format(t=t, id=name, x=x, y=y) + "\n" for t, name, x, y in rows)


def fcd(rows=ROWS, comment=""):
    step = '<timestep time="{t}">\n<vehicle id="{id}" x="{x}" y="{y}" speed="1"/>\n</timestep>'
    return lines(step, f'<?xml version="1.0"?>\n{comment}<fcd-export>\n', rows) + "</fcd-export>\n"


def parquet(**changes):
    columns = dict(zip(("Time", "vehicle_id", "x", "y"), map(list, zip(*ROWS))), **changes)
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), file)
    return file.getvalue()


def timed(*times):
    return [(time, *row[1:]) for time, row in zip(times, ROWS)]


KOLN, CSV = lines("{t} {id} {x} {y} 12.5"), lines("{t},{id},{x},{y}", "time,id,x,y\n")
ISO = timed("2024-05-23T17:00:00Z", "2024-05-23 19:00:00+02:00", "2024-05-23T17:00:01", "2024-05-23T10:00:02.5-0700")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        trace = read_trace(path, **options)
        streamed = trace.stream(lambda chunks: listed(chunks, trace))
        assert listed(trace, trace) == streamed
        return streamed

    return read


def listed(chunks, trace):
    rows = join(list(chunks))
    assert (np.diff(rows.time) >= 0).all()
    return sorted((t, trace.names[ue], *xy) for t, ue, xy in zip(rows.time.tolist(), rows.ue, rows.xy.tolist()))


@pytest.mark.parametrize(
    "content",
    [
        KOLN.rstrip(),
        lines("{t} {id} {x} {y} 12.5 31 1001.0 -20.0 32"),
        lines("  {t:.3f}\t{id}   {x:e} {y} 0", "Morning rush\n\n# from the depot\n"),
        lines("{t} {id} {x} {y} 1", rows=ROWS[::-1]),
        lines("5,{y},{id},1,{x},{t}", ",Y,Name,speed,X,TIME\n"),
        lines("1,{id},{t},{x},{y}", "id,vehicle_id,timestamp,x,y\n"),
        "\ufeff" + CSV.replace("\n", "\r\n\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace(",", ", "),
        CSV + "time,id,x,y\n",
        "Export;;;\n" + CSV.replace(",", ";").replace(".", ",").replace("_1,5", "_1.5"),
        lines('"{t}","{id}","{x}","{y}","Köln, Dom"', '"Time (s)","UE","X [m]","Y [m]","note"\n').encode("cp1252"),
        CSV.replace(",", "\t").encode("utf-16"),
        gzip.compress(fcd().replace('"1.0"?', '"1.0" encoding="UTF-16"?').encode("utf-16")),
        lines("{t},{id},{x},{y}", "time,id,x,y\n", ISO),
        lines("{t},{id},{x},{y}", "time,id,x,y\n", timed(*(int(row[0] * 1000) for row in ROWS))),
        lines(
            "23.05.2024,{t},{id},{x},{y}", "date,time,id,x,y\n", timed("17:00", "17:00:00", "17:00:01", "17:00:02.5")
        ),
        parquet(Time=[datetime.fromtimestamp(row[0], timezone.utc) for row in ROWS]),
        parquet(Time=[row[0] for row in ISO], vehicle_id=pyarrow.array([row[1] for row in ROWS]).dictionary_encode()),
        *(
            pack(content)
            for content in (KOLN.encode(), CSV.encode(), fcd().encode(), parquet())
            for pack in (bytes, gzip.compress, bz2.compress, lzma.compress)
        ),
    ],
    ids=lambda content: "",
)
@pytest.mark.filterwarnings("ignore:.*read as cp1252")
def test_every_form_gives_the_same_rows(read, content):
    assert read(content) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,id,x,y\n", "empty"),
        ("<fcd-export/>", "empty"),
        (KOLN + f"\n{T} a nan 1 1\n", "line 6: x is NaN"),
        (KOLN + f"{T} 1 1 1\n", "line 5: 4 fields"),
        (KOLN + f"{T} a 1e30 1 1\n", "line 5: .*not on Earth"),
        (CSV + f"{T},,1,1\n", "line 6: id is empty"),
        (CSV + f"{T},{'a' * 201},1,1\n", "line 6: id is longer"),
        (CSV + f"{T},a,1,5,1,5\n", "line 6: 6 fields"),
        (CSV + "01/02/2024 10:00,a,1,1\n", "line 6: .*not a number"),
        ("time;id;x;y\n0;a;900,5;1.500\n", "line 2: y .*thousands"),
        ("time,id,x\n1,a,2\n", "line 1: cannot read"),
        ("time,id,x,y,x\n1,a,2,3,4\n", "two columns are named 'x'"),
        ("time,id,lat,lon\n1,a,-122.4,37.7\n", "line 2: .*not on Earth"),
        (lzma.compress(KOLN.encode())[:-30], "cut off"),
        (b"\x1f\x8b" + b"\xff" * 50, "damaged"),
        (fcd().replace('x="900"', ""), "line 10: <vehicle> has no x"),
        (fcd().replace("</timestep>", "</step>", 1), "line 5: not valid XML"),
        ("<routes><trip/></routes>", "--fcd-output"),
        (parquet(x=[1.0, 2.0, float("nan"), 3.0]), "row 3: x is NaN"),
        (parquet(vehicle_id=["a", None, "b", "c"]), "row 2: id is empty"),
        ("time,id,x,y\n01/02/2024 10:00,a,1,1\n", "line 2: .*ISO 8601"),
        (parquet()[:-20], "as Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_bad_trace_is_refused_with_file_and_cause(read, content, message):
    with pytest.raises(InputError, match=f"trace.*{message}"):
        read(content)


def test_a_fault_far_into_a_file_has_the_right_line(read):
    with pytest.raises(InputError, match="line 90002: y is 'x'"):
        read("time,id,x,y\r\n" + "1000,car,1000.5,2000.5\r\n" * 90_000 + "1000,car,1,x\r\n")


@pytest.mark.parametrize("seed", range(4))
def test_untidy_rows_are_read_alike_wherever_the_blocks_end(read, monkeypatch, seed):
    rng, rows = random.Random(seed), [(t, f"v{t % 3}", 1000.5 + t, 900) for t in range(400)]
    monkeypatch.setattr(Source.lines, "__defaults__", (rng.randrange(300, 900),))
    forms = [
        "{t},{id},{x},{y},",
        "{t},{id},{x},{y}",
        '{t}, "{id}",{x} ,{y},"a,\nb"',
        "\n# a,b,c,d,e\n{t},{id},{x},{y},,,",
    ]
    forms += [',,,,\ntime,id,x,y,note\n{t},{id},{x},{y},5" mast']
    text = "time,id,x,y,note\n" + "".join(lines(rng.choice(forms[: 4 + seed % 2]), rows=[row]) for row in rows)
    assert read(text) == rows
    with pytest.raises(InputError, match=f"line {text.count(chr(10)) + 1}: x is 'far'"):
        read(text + "400,v1,far,900,\n")


def test_fcd_cut_off_anywhere_in_a_step_is_read_up_to_there(read):
    whole = fcd()
    for end in range(whole.rindex("<timestep"), whole.rindex("/>") + 1, 7):
        with pytest.warns(UserWarning, match="cut off"):
            assert read(whole[:end]) == ROWS[:3]
    with pytest.warns(UserWarning, match="cut off"):
        assert read(gzip.compress(whole[:-3].encode())[:-8]) == ROWS


def test_degrees_are_never_taken_for_metres(read):
    rows = [(0, "a", 120.99, 14.5), (1, "a", 120.99, 14.501)]
    manila = Topology(["s"], [], xy=[[0, 0]], projection=Projection(14.5, 120.99))
    local = Topology(["s"], [], xy=[[0, 0]])
    expected = [(0, "a", 0, pytest.approx(0, abs=1e-6)), (1, "a", 0, pytest.approx(111.195, abs=0.001))]
    named = lines("{t},{id},{y},{x}", "time,id,Lat,Lng\n", rows)
    for content in (named, fcd(rows, '<!-- <fcd-output.geo value="true"/> -->')):
        assert read(content, topology=manila) == expected
        with pytest.raises(InputError, match="in degrees and the stations are in metres"):
            read(content, topology=local)
    unnamed = fcd([(0, "a", 120.99173, 14.56978), (1, "a", 120.99173, 14.57078)])
    first, second = read(unnamed)
    assert second[3] - first[3] == pytest.approx(111.195, abs=0.001)
    assert read(unnamed, topology=local, units="metres")[0][2] == 120.99173
    assert read("0 a 10.25 20.5\n1 a 12.75 20.5\n", topology=local)[1][2] == 12.75
    with pytest.raises(InputError, match="in metres and the stations are in degrees"):
        read(KOLN, topology=manila)


def test_a_trace_elsewhere_than_the_stations_is_refused(read):
    with pytest.raises(InputError, match=r"do not overlap.* 49 km"):
        read(KOLN, topology=Topology(["s"], [], xy=[[50_000, 0]]))


def test_a_trace_that_starts_far_away_loses_no_row(read):
    rows = [(t, "car", 60_000.5 - t, 1000.25) for t in range(60_000)]
    with pytest.warns(UserWarning, match="97% of the rows are far"):
        assert read(lines("{t} {id} {x} {y} 1.0", rows=rows), topology=Topology(["s"], [], xy=[[0, 0]])) == rows


def test_a_window_keeps_its_start_and_not_its_end(read):
    assert read(KOLN, from_time=T + 1, until_time=T + 2.5) == [ROWS[2]]


def test_a_file_sorted_by_vehicle_is_sorted_on_disk(read, monkeypatch):
    monkeypatch.setattr(ordering, "RUN_ROWS", 4096)
    rows = [(t, f"vehicle-{v}", 1000 + v, 2000 + t) for v in range(150) for t in range(v % 7, 600)]
    assert read(lines("{t} {id} {x} {y} 0.00", rows=rows)) == sorted(rows)


@pytest.mark.parametrize("seed", range(10))
def test_the_sort_is_stable_and_codes_ignore_the_order_of_rows(monkeypatch, seed):
    monkeypatch.setattr(ordering, "RUN_ROWS", 128)
    rng = random.Random(seed)
    rows = [(rng.randrange(5 + seed * 20), b"u%d" % rng.randrange(300), i) for i in range(1500)]
    chunks = [list(zip(*rows[at : at + 70])) for at in range(0, len(rows), 70)]
    spool = ordering.Spool(Rows(np.array(t, float), np.array(ids), np.column_stack([i, i])) for t, ids, i in chunks)
    names = ordering.Names()
    result = join(list(ordering.numbered(spool, names)))
    expected = sorted(rows, key=lambda row: row[0])
    assert [(t, names[ue].encode(), xy[0]) for t, ue, xy in zip(*result)] == expected
    assert list(names) == list(dict.fromkeys(name.decode() for _, name, _ in sorted(rows)))


def test_numbers_and_iso_times_are_read_without_importing_pandas(tmp_path):
    """PyArrow imports it at the least excuse, which takes longer than reading a million rows."""
    (tmp_path / "trace").write_text(lines('{t}Z,"{id}",{x},{y}', "time,id,x,y\n", timed(*["2024-05-23T17:00:00"] * 2)))
    script = "import sys, anchor_core; list(anchor_core.read_trace(sys.argv[1])); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, tmp_path / "trace"], check=True)


def test_the_summary_of_a_trace_from_a_pipe(anchorctl):
    result = anchorctl("trace", "/dev/stdin", "--json", input=CSV)
    assert [result[key] for key in ("rows", "vehicles", "start", "end", "median_interval")] == [4, 3, T, T + 2.5, 2.5]


def test_the_real_snapshot_has_10513_vehicles_in_its_first_second(shared, anchorctl):
    path = shared / "data/cologne/koln_traces8am.txt"
    assert anchorctl("trace", path, "--json")["vehicles_in_first_second"] == 10_513
    assert anchorctl("trace", path, "--until-time", 28801, "--json")["vehicles"] == 10_513


def test_real_fcd_in_metres_and_in_degrees(shared):
    assert read_trace(shared / "data/formats/trento_fcd.xml").units == "metres"
    assert read_trace(shared / "data/formats/manila_fcd.xml").units == "degrees"


@pytest.mark.parametrize("change", [str.rstrip, lambda text: text.replace("\n", "\r")])
def test_how_a_file_ends_does_not_move_its_projection(read, change):
    text = "time,id,lat,lon\n0,a,50.93,6.95\n5,a,50.94,6.96\n5,b,50.99,6.91\n"
    assert read(change(text)) == read(text)


def test_a_spreadsheets_serial_dates_are_not_taken_for_seconds(read):
    with pytest.raises(InputError, match=r"line 1: time 45415.7083.* count of days"):
        read(lines("{t} {id} {x} {y}", rows=timed(*(45415 + (61200 + s) / 86400 for s in (0, 0, 1, 5)))))
    for seconds in ((45415.70833, 45415.70834, 45415.9, 45415.80833), (45415.001, 45415.001, 45415.002, 45415.002)):
        assert len(read(lines("{t} {id} {x} {y}", rows=[(t, "a", 900, 900) for t in seconds]))) == len(ROWS)
