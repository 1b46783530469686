"""The trace formats beyond plain tables, what the user may state, and the guesses that are refused."""

import gzip
import io
import random
from datetime import date, datetime, time, timezone

import pyarrow.csv
import pyarrow.parquet
import pytest

from anchor_core import InputError, Topology, read_trace
from anchor_core.trace import join
from tests.files.test_inputs import FOLDER

pytestmark = pytest.mark.filterwarnings("error")
T = 1714755600  # 2024-05-03T17:00:00Z
LINE = Topology(["1", "2", "3"], [(0, 1, 1), (1, 2, 1)], xy=[[1000, 0], [1400, 0], [1800, 0]])


def rows_of(trace):
    rows = trace.stream(lambda chunks: join(list(chunks)))
    where = trace.projection.to_degrees(rows.xy).round(6) if trace.projection else rows.xy
    return sorted((trace.names[ue], t, *at) for t, ue, at in zip(rows.time.tolist(), rows.ue, where.tolist()))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        """A mapping is a folder."""
        for name, text in content.items() if isinstance(content, dict) else [("", content)]:
            (path := tmp_path / "trace" / name).parent.mkdir(exist_ok=True, parents=True)
            path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_trace(tmp_path / "trace", **options)

    return read


def parquet(table):
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(table), file)
    return file.getvalue()


def timed(*times, title="time"):
    return f"{title},id,x,y\n" + "".join(f"{each},a,{1000 + i},900\n" for i, each in enumerate(times))


@pytest.mark.parametrize(
    ("file", "first"),
    [
        ("t-drive.txt", ("1", 1201966570, 39.91, 116.4)),
        ("geolife.plt", ("geolife", 1224730368, 39.91, 116.4)),
        ("rome.txt", ("151", 1391209210.25, 41.881, 12.4801)),
        ("cabs", ("cab1", 1213084480, 37.71524, -122.39288)),
        ("drive.gpx", ("car1", T + 10, 39.91, 116.4)),
        ("sumo-fcd.csv", ("car1", 2, 328.25, 200.6)),
    ],
)
def test_each_data_sets_columns_are_what_its_makers_say(file, first):
    assert rows_of(read_trace(FOLDER / file))[0] == first


def test_sumos_parquet_has_the_vehicles_of_its_csv(read):
    options = {
        "parse_options": pyarrow.csv.ParseOptions(delimiter=";"),
        "convert_options": pyarrow.csv.ConvertOptions(strings_can_be_null=True),
    }
    table = pyarrow.csv.read_csv(FOLDER / "sumo-fcd.csv", **options)
    assert rows_of(read(parquet(table))) == rows_of(read_trace(FOLDER / "sumo-fcd.csv"))


def test_a_mesoscopic_run_has_vehicles_with_no_lane(read):
    text = (FOLDER / "sumo-fcd.csv").read_text().replace("A0B0_0;;", ";A0B0;")
    assert {row[0] for row in rows_of(read(text))} == {"car1", "car2"}


def test_the_users_units_beat_sumos_comment(read):
    steps = "".join(f'<timestep time="{t}"><vehicle id="a" x="{300 + t}" y="20"/></timestep>' for t in (0, 1))
    text = f'<!-- <fcd-output.geo value="true"/> --><fcd-export>{steps}</fcd-export>'
    with pytest.raises(InputError, match="--trace-units"):
        rows_of(read(text))
    assert rows_of(read(text, units="metres")) == [("a", 0, 300, 20), ("a", 1, 301, 20)]


def test_ns2_nodes_drive_stop_and_take_new_orders_on_the_way(read):
    text = """# two nodes
        $node_(0) set X_ 0.0
        $node_(0) set Y_ 0.0
        $node_(1) set X_ 500
        $node_(1) set Y_ 500
        $god_ set-dist 0 1 2
        $ns_ at 1.0 "$node_(0) setdest 100.0 0.0 10.0"
        $ns_ at 3.0 "$node_(0) setdest 20.0 5.0 5.0"
        $ns_ at 5.0 "$node_(0) setdest 20.0 15.0 10.0"
    """
    rows = rows_of(read(text))
    assert [row[2:] for row in rows[:7]] == [(0, 0), (0, 0), (10, 0), (20, 0), (20, 5), (20, 5), (20, 15)]
    assert rows[7:] == [("1", t, 500, 500) for t in range(7)]
    with pytest.raises(InputError, match=r"line 8: .*setdest"):
        read(text.replace("5.0 5.0", "5.0"))


def test_ns2_vehicles_from_sumo_come_and_go(read):
    text = '$node_(3) set X_ 900.5\n$node_(3) set Y_ 7\n$ns_ at 60.0 "$node_(3) setdest 900.5 7 0"\n'
    text += '$ns_ at 61.0 "$node_(3) setdest 910 7 9.5"\n'
    assert rows_of(read(text)) == [("3", 60, 900.5, 7), ("3", 61, 910, 7)]


def test_a_folders_files_name_their_vehicles(read):
    text = "time,x,y\n0,1000,900\n5,1010,900\n"
    files = {"a.csv": text, "b.csv.gz": gzip.compress(text.encode()), "c.csv": "", "README": "Ours", ".DS_Store": "\0"}
    assert [row[:2] for row in rows_of(read(files))] == [("a", 0), ("a", 5), ("b", 0), ("b", 5)]


def test_geolifes_trips_belong_to_their_user(read):
    text = (FOLDER / "geolife.plt").read_text()
    files = {"010/Trajectory/1.plt": text, "010/Trajectory/2.plt": text.replace("-23", "-24"), "010/labels.txt": "x"}
    assert [row[0] for row in rows_of(read({**files, "011/Trajectory/1.plt": text}))] == ["010"] * 8 + ["011"] * 4


def test_row_numbers_in_a_folders_files_are_not_vehicles(read):
    files = dict.fromkeys(("a.csv", "b.csv"), "id,time,x,y\n1,0,1000,900\n2,5,1010,900\n3,10,1020,900\n")
    with pytest.raises(InputError, match="id=filename"):
        read(files)
    assert [row[0] for row in rows_of(read(files, columns="id=filename"))] == list("aaabbb")


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("Ost (km);Nord (km);Wagen;Zeit\n1;0,9;a;0\n1,01;0,9;a;5\n", "time=zeit,id=wagen,x=ost,y=nord"),
        ("Fahrten im Mai 2024\nost,nord,wagen,zeit\n1000,900,a,0\n1010,900,a,5\n", "time=4,id=3,x=1,y=2"),
        ("1000 900 a 0\n1010 900 a 5\n", {"time": 4, "id": 3, "x": 1, "y": 2}),
        ("time,id,plate,x,y\n0,1,a,1000,900\n5,2,a,1010,900\n", "id=plate"),
        ("time,id,x,y,lat,lon\n0,a,1000,900,50,7\n5,a,1010,900,50,7\n", "x=x,y=y"),
        (parquet({"o": [1000, 1010], "n": [900, 900], "w": ["a", "a"], "z": [0, 5]}), "time=z,id=3,x=o,y=n"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_columns_are_named_by_title_or_number(read, content, columns):
    assert rows_of(read(content, columns=columns)) == [("a", 0, 1000, 900), ("a", 5, 1010, 900)]


@pytest.mark.parametrize(
    ("content", "time_format", "times"),
    [
        (timed("03/05/2024 17:00:55", "03/05/2024 17:01:00"), "%d/%m/%Y %H:%M:%S", [T + 55, T + 60]),
        (timed("5/3/2024,5:00 PM", "5/3/2024,5:01 PM", title="date,time"), "%m/%d/%Y %I:%M %p", [T, T + 60]),
        (timed(240503170055, 240503170100), "%y%m%d%H%M%S", [T + 55, T + 60]),
        (timed(95950, 95955, 100000, 100005), "%H%M%S", [35990, 35995, 36000, 36005]),
        (timed(170050, 170055, 170100), "%H%M%S", [61250, 61255, 61260]),
        (timed(0, 5000, title="time (ticks)"), "ms", [0, 5]),
        (timed(45415.70833333333, 45415.708391203705), "days", [T, T + 5]),
        (timed("00:00:05", "00:00:00", "23:59:55"), "overnight", [86395, 86400, 86405]),
        (timed("00:30:00", "23:30:00"), "clock", [1800, 84600]),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_a_doubtful_time_is_refused_until_its_format_is_given(read, content, time_format, times):
    with pytest.raises(InputError, match="--time-format"):
        rows_of(read(content))
    assert [row[1] for row in rows_of(read(content, time_format=time_format))] == times


def test_a_whole_days_clock_times_and_plain_seconds_need_no_word(read):
    day = [f"{hour:02}:30" for hour in range(24)]
    assert len(rows_of(read(timed(*day)))) == 24
    with pytest.raises(InputError, match=r"line 26: .*midnight"):
        rows_of(read(timed(*day, *day)))
    for times in ([0, 50, 100, 150, 200], [0, 5, 10, 100, 105], [T * 1000, T * 1000 + 5000]):
        assert len(rows_of(read(timed(*times)))) == len(times)


def test_parquets_dates_join_their_times(read):
    table = {"date": [date(2024, 5, 3), date(2024, 5, 4)], "time": [time(17)] * 2, "id": [1, 1], "x": [900] * 2}
    assert [row[1] for row in rows_of(read(parquet({**table, "y": [900] * 2})))] == [T, T + 86400]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("".join(f"{v} {T + t} {1000 + t} {900 * v}\n" for v in (1, 2) for t in (0, 5, 10)), "--columns id=1,time=2"),
        ("".join(f"7 {T + t} {1000 + t} 900\n" for t in range(0, 20, 5)), "--columns id=1,time=2"),
        ("time,id,x (furlongs),y (furlongs)\n0,a,1000,900\n", "unit 'furlongs'.*--columns"),
        ("time,id,lat (rad),lon (rad)\n0,a,0.88,0.12\n", "unit 'rad'"),
        ("1;2014-02-01 00:00:10;POINT(50.9 6.9)\n", "--columns lonlat=3 or --columns latlon=3"),
        ("1,2 Feb 2008 15:36:10,116.4,39.9\n", "--time-format"),
        ("1,39480.6501157407,116.4,39.9\n1,39480.6570601852,116.5,39.9\n", "--columns id=1,time=2"),
        ("time,id,x,y\n#DIV/0!,a,1000,900\n", "line 2: time"),
        ("timestep_time;vehicle_x;vehicle_y;vehicle_angle\n0;;;\n1;300;200;90\n", "line 1: cannot read"),
        ("".join(f"{t},{1000.5 + t},{900 * v},{v}\n" for v in (1, 2) for t in (0, 5, 10)), "at two times"),
        ("".join(f"{i},{i // 2 * 5},{i % 2},1000,900\n" for i in range(6)), "number the rows"),
        ("1,2024-05-03 17:00:00,6.95,50.93\n", "--columns lon=3,lat=4"),
        ("0 1 3 1\n0 2 4 1\n5 1 4 2\n", "small whole numbers"),
        ("date,sec,id,x,y\n2024-05-03,0,a,1000,900\n2024-05-03,5,a,1010,900\n", "only a date"),
        ("time,id,x,y\n0,a,3.125,4.512\n1,a,3.625,4.512\n", "--trace-units metres"),
        ("date,clock,id,x,y\n45415,17:00:00,a,1000,900\n45415,17:00:05,a,1010,900\n", "'45415 17:00:00', not a time"),
        ("time,fahrzeug,x,y\n0,a,1000,900\n", "--columns"),
        ('<gpx version="1.1"><trk><trkseg><trkpt lat="1" lon="2"/></trkseg></trk></gpx>', "point 1: it has no time"),
    ],
)
def test_a_guess_that_the_data_contradicts_is_refused(read, content, said):
    with pytest.raises(InputError, match=said):
        read(content)


def test_an_impossible_speed_is_refused_while_the_unit_of_time_is_a_guess(read):
    text = "time,id,x,y\n0,a,1000,900\n1,a,2000,900\n"
    with pytest.raises(InputError, match=r"3,600 km/h.*--time-format"):
        read(text)
    assert [row[1] for row in rows_of(read(text, time_format="min"))] == [0, 60]
    with pytest.warns(UserWarning, match="3,600 km/h"):
        read(text, time_format="s")


def test_a_fix_at_zero_degrees_is_no_position(read):
    with pytest.warns(UserWarning, match="line 4: .* 1 of 5 rows"):
        rows = rows_of(read("time,id,lat,lon\n0,a,50,7\n5,a,50,7\n10,a,0,0\n15,a,50,7\n20,a,50,7\n"))
    assert [row[1] for row in rows] == [0, 5, 15, 20]


def test_a_few_rows_with_no_fix_are_left_out_and_many_are_refused(read):
    text = timed(0, 5, 10, 15, 20, 25)
    for content in (text + ",a,1,1\n30,a,NaN,NaN\n", text + "30,a,,\nNA,a,1,1\n"):
        with pytest.warns(UserWarning, match="line 8: .* 2 of 8 rows"):
            assert len(rows_of(read(content))) == 6
    with pytest.raises(InputError, match="9 of 15 rows"):
        rows_of(read(text + "30,a,,\n" * 9))


def test_a_first_row_that_holds_a_columns_name_is_a_row(read):
    assert len(rows_of(read("0,car,1000,900\n5,car,1010,900\n", columns="time=1,id=2,x=3,y=4"))) == 2


@pytest.mark.parametrize("titles", ["day,time", "date,uhrzeit", "timestamp,clock"])
def test_a_date_and_a_clock_are_joined_whatever_their_titles(read, titles):
    trace = read(timed("2024-05-03,17:00:00", "2024-05-04,17:00:00", title=titles))
    assert [row[1] for row in rows_of(trace)] == [T, T + 86400]


@pytest.mark.parametrize("day", ["20240503", "2024-05-03 00:00:00"])
def test_a_packed_date_or_one_at_midnight_is_not_the_time(read, day):
    trace = read(timed(f"{day},17:00:00", f"{day},17:00:05", title="date,gps_time"))
    assert [row[1] for row in rows_of(trace)] == [T, T + 5]
    with pytest.raises(InputError, match="only a date"):
        read(timed(day, day, title="date"))


def test_a_line_of_bounds_as_wide_as_the_rows_is_no_vehicle(read):
    assert [row[0] for row in rows_of(read("0 5 0 2000 0 1500\n0 a 900 800 0 0\n5 a 950 800 0 0\n"))] == ["a", "a"]
    assert len(rows_of(read("0 9 100 200 0 247\n5 9 150 200 0 247\n"))) == 2


@pytest.mark.parametrize("box", ["0 0 2000 1500", "0 2000 0 1500"])
def test_four_bounds_above_rows_of_four_are_refused_unless_they_are_a_vehicle_that_goes_on(read, box):
    rows = "0 7 900 800\n0 8 1100 800\n5 7 950 800\n5 8 1150 800\n"
    with pytest.raises(InputError, match=r"line 1: .*line of bounds"):
        read(f"{box}\n{rows}")
    assert len(rows_of(read(f"{box}\n{rows}5 {box.split()[1]} 1990 1500\n"))) == 6


@pytest.mark.parametrize(
    "pattern", ["%d/%m/%Y %H:%M:%S.%f", "%Y%m%d%H%M%S%f", "%d %b %y %I:%M:%S %p %z", "%Y-%j %H:%M %Z", "%m/%d/%Y %H:%M"]
)
def test_a_pattern_gives_what_pythons_strptime_does(read, pattern):
    rng = random.Random(pattern)
    texts = [datetime.fromtimestamp(rng.uniform(1e9, 2e9), timezone.utc).strftime(pattern) for _ in range(300)]
    wanted = sorted(datetime.strptime(text, pattern).replace(tzinfo=timezone.utc).timestamp() for text in texts)
    assert [row[1] for row in rows_of(read(timed(*texts), time_format=pattern))] == pytest.approx(wanted, abs=1e-6)


def test_a_day_that_does_not_exist_is_refused(read):
    with pytest.raises(InputError, match="line 3: time is '30/02/2024 10:00'"):
        read(timed("01/03/2024 10:00", "30/02/2024 10:00"), time_format="%d/%m/%Y %H:%M")


def test_a_box_crops_rows_even_those_not_on_earth(read):
    text = "time,id,lat,lon\n0,a,39.9,116.4\n5,a,400.1,116.4\n10,a,0,0\n15,a,39.9,116.4\n"
    assert [row[1] for row in rows_of(read(text, bbox="116,39,117,41"))] == [0, 15]
    with pytest.raises(InputError, match="no row lies inside --bbox"):
        rows_of(read(text, bbox="39,16,41,17"))


def test_serving_cells_are_stations_and_survive_the_sort(read):
    trace = read("time,imsi,Cell ID\n5,a,3\n0,a,1.0\n", topology=LINE)
    assert join(list(trace)).cell.tolist() == [0, 2]
    with pytest.raises(InputError, match="line 3: the topology has no station '9'"):
        list(read("time,ue,cell\n0,a,1\n5,a,9\n", topology=LINE))


def test_the_authors_serving_station_is_offered_and_not_assumed(read):
    text = "0 a 1000 0 9.5 3 1010 0 3\n5 a 1010 0 9.5 2 1020 0 2\n"
    with pytest.warns(UserWarning, match="--columns cell=6"):
        assert join(list(read(text, topology=LINE))).cell is None
    rows = join(list(read(text, topology=LINE, columns="cell=6")))
    assert (rows.cell.tolist(), rows.xy[:, 0].tolist()) == ([2, 1], [1000, 1010])
