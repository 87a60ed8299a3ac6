import pytest

from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions
from regfleet.readers.prices import prices_from_items, read_prices

START = 1721016000  # 2024-07-15 04:00 UTC
LMP = "datetime_beginning_utc,pnode_id,pnode_name,total_lmp_da,row_is_current,version_nbr"


def at(minutes):
    return f"7/15/2024 {4 + minutes // 60}:{minutes % 60:02}:00 AM"


def spans(read, name):
    """Each row as (first minute, last minute, value)."""
    series = read.data.series[name]
    minutes = ((series.start - START) / 60, (series.end - START) / 60)
    return list(zip(*minutes, series.value, strict=True))


def test_superseded_repeated_and_blank_rows(write):
    path = write(
        LMP,
        f"{at(0)},1,RTO,11,True,2",
        f"{at(0)},1,RTO,99,False,1",
        *[f"{at(60)},1,RTO,-5,True,1"] * 2,
        f"{at(120)},1,RTO,,True,1",
        f"{at(180)},1,RTO,31,True,2",
        f"{at(180)},1,RTO,30,True,1",
    )
    read = read_prices([path])
    assert spans(read, "energy_da") == [(0, 60, 11), (60, 120, -5), (180, 240, 31)]
    notes = ("superseded", "repeated", "replaced", "blank", "stand in")
    assert all(note in warning for note, warning in zip(notes, read.warnings, strict=True))


def test_a_gap_is_not_bridged(write):
    rows = [f"{at(m)},PJM_RTO,{s},{m},1" for m in (0, 5, 10, 40) for s in ("REG", "SR")]
    read = read_prices([write("datetime_beginning_utc,locale,service,reg_ccp,reg_pcp", *rows)])
    assert spans(read, "capability") == [(0, 5, 0), (5, 10, 5), (10, 15, 10), (40, 45, 40)]


def test_a_feed_may_change_its_step(write):
    minutes = [*range(-1440, 0, 60), *range(0, 1440, 30)]
    path = write("time,rega_mileage,rega_hourly", *(f"{START + 60 * m},9,3" for m in minutes))
    ends = [*minutes[1:], 1440]
    assert spans(read_prices([path]), "mileage") == list(zip(minutes, ends, [3] * 72, strict=True))


def test_several_nodes_need_a_choice(write):
    path = write(LMP, f"{at(0)},1,PJM-RTO,10,True,1", f"{at(0)},51292,BGE,20,True,1")
    with pytest.raises(InputError, match="'PJM-RTO', 'BGE' with --node"):
        read_prices([path])
    with pytest.raises(InputError, match="no node 'PECO'"):
        read_prices([path], ReadOptions(node="PECO"))
    for node in ("bge", 51292):
        assert spans(read_prices([path], ReadOptions(node=node)), "energy_da") == [(0, 60, 20)]


def test_files_merge_unless_their_nodes_differ(write):
    first = write(LMP, f"{at(0)},1,RTO,1,True,1", f"{at(60)},1,RTO,2,True,1", name="a.csv")
    read = read_prices([first, write(LMP, f"{at(60)},1,RTO,3,True,1")])
    assert spans(read, "energy_da") == [(0, 60, 1), (60, 120, 3)]
    assert "earlier files replaced: 1" in read.warnings[0]
    with pytest.raises(InputError, match="different nodes"):
        read_prices([first, write(LMP, f"{at(120)},2,BGE,3,True,1")])


def test_the_long_feed_as_json_items():
    rows = [
        (4, "RTO Regulation Capability", 20.5),
        (4, "RTO Regulation Performance", 1.125),
        (5, "RTO Regulation Mileage", 2),
        (5, "RTO Mileage Ratio", 0.9),
    ]
    items = [
        {"datetime_beginning_utc": f"2024-07-15T0{h}:00:00", "ancillary_service": s, "value": v}
        for h, s, v in rows
    ]
    read = prices_from_items(items, "feed")
    assert read.data.series.keys() == {"capability", "performance"}
    assert spans(read, "performance") == [(0, 60, 1.125), (60, 120, 2)]
    assert read.warnings == ["feed: rows of other series skipped: 'RTO Mileage Ratio'"]
    assert prices_from_items([], "feed").data.series == {}


def test_a_gridstatus_export(write):
    path = write(
        "Interval Start,Market,Location Name,LMP,Energy",
        "2024-07-15 00:00:00-04:00,DAY_AHEAD_HOURLY,BGE,25,24",
    )
    assert spans(read_prices([path]), "energy_da") == [(0, 60, 25)]


def test_the_eastern_column_alone_keeps_the_repeated_hour(write):
    rows = (f"2024-11-03 0{hour}:00,{n}" for n, hour in enumerate([0, 1, 1, 2]))
    series = read_prices([write("datetime_beginning_ept,rmccp", *rows)]).data.series["capability"]
    assert (series.start - 1730606400).tolist() == [0, 3600, 7200, 10800]
    assert series.value.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "lines",
    [
        ("time,capability_up,Capability Down", "2026-12-01T05:00Z,30,8"),
        ("time,service,rmccp", "2026-12-01T05:00Z,Reg Up,30", "2026-12-01T05:00Z,REG_DOWN,8"),
    ],
)
def test_up_and_down_prices_come_as_columns_or_as_rows(write, lines):
    read = read_prices([write(*lines)])
    found = {name: series.value.tolist() for name, series in read.data.series.items()}
    assert (found, read.warnings) == ({"capability_up": [30], "capability_down": [8]}, [])
