"""Operators' own layouts, and sessions that make no sense."""

from datetime import UTC, datetime

import pytest

from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions
from regfleet.readers.sessions import read_sessions

IN_UTC = ReadOptions(timezone="UTC")
ARRIVAL = datetime(2025, 6, 20, 19, 30, tzinfo=UTC).timestamp()
IN, OUT = "2025-06-20 19:30", "2025-06-21 06:00"


def stays(read):
    """Each as hours after ARRIVAL, hours of stay, and kWh."""
    data = read.data
    hours = (data.arrival - ARRIVAL) / 3600, (data.departure - data.arrival) / 3600
    return list(zip(*hours, data.energy_kwh, strict=True))


def said(read):
    return "\n".join(read.warnings)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("vehiclePluggedIn,vehicleUnplugged,chargedKiloWattHours", f"{IN},{OUT},8"),
        ("Opened,Closed,Volume [Wh]", f"{IN},{OUT},8000"),
        ("start,end,created_at,finished_at,kWh", f"19,6,{IN},{OUT},8"),
        ("Connection Time,Start,End,kWh", f"10:30:00,{IN},{OUT},8"),
        ("Date,Connected Time,Start Time,End Time,kWh", "2025-06-20,10:30,19:30,06:00,8"),
        ("Charging Start,Plug-in,Charging End,Plug-out,kWh", f"{OUT},{IN},{IN},{OUT},8"),
        ("Scheduled Start,Actual Start,Actual End,kWh", f"{OUT},{IN},{OUT},8"),
        ("Start,End Time,kWh", f"{IN},6:00 AM,8"),
        ("Day,From,To,kWh", "45828,0.8125,0.25,8"),
        ("Begin,Charging Time,Total Duration,kWh", f"{IN},1:10:00,10:30:00,8"),
        ("Begin,durationSeconds,kWh", f"{IN},37800,8"),
        ("Begin,Duration,kWh", f"{IN},10h 30m,8"),
        ("Begin,Duration,kWh", f"{IN},PT10H30M,8"),
        ("start,stop,meterStart,meterStop", f"{IN},{OUT},501000000,501008000"),
        ("start,stop,Meter Start (kWh),Meter End (kWh)", f"{IN},{OUT},1200.3,1208.3"),
        ("start,stop,Stand Start (kWh),Stand Slutt (kWh)", f"{IN},{OUT},30,38"),
        ("start,stop,Meter Before (kWh),Meter After (kWh)", f"{IN},{OUT},30,38"),
        ("start,stop,Energy (MJ)", f"{IN},{OUT},28.8"),
        ("Billing Start,Billing End,Opened,Closed,kWh", f"{OUT},{OUT},{IN},{OUT},8"),
        ("start,stop,utc_offset_minutes,kWh", "2025-06-20 21:30,2025-06-21 08:00,120,8"),
        ("start,stop,Start SoC Value,End SoC Value,Energy", f"{IN},{OUT},20,80,8000 Wh"),
        ("start,stop,Total,Price per kWh,Usage (kWh)", f"{IN},{OUT},3,0.3,8"),
        ("start,stop,Energy,Energy Unit", f"{IN},{OUT},8000,Wh"),
        ("start,stop,energy", f"UTC,UTC,Wh\n{IN},{OUT},8000"),
    ],
)
def test_columns_are_chosen_by_name_and_content(write, header, row):
    assert stays(read_sessions(write(header, row), IN_UTC)) == [(0, 10.5, 8)]


@pytest.mark.parametrize(
    "lines",
    [
        ("GMTSessionStart,GMTSessionEnd,kWh", f"{IN},{OUT},8"),
        (
            "Start Date (UTC),Start Time,End Date (UTC),End Time,kWh",
            "2025-06-20,19:30,2025-06-21,6:00,8",
        ),
        ("Start (Pacific Time),End (UTC+02:00),kWh", "2025-06-20 12:30,2025-06-21 08:00,8"),
        (
            "Start,Start Time Zone,End,End Time Zone,kWh",
            "2025-06-20 13:30,MDT,2025-06-21 1:00,CDT,8",
        ),
        ("Start,End,tz,kWh", "2025-06-20 21:30,2025-06-21 08:00,Europe/Oslo,8"),
        ("start_utc,end_utc,timezone,kWh", f"{IN},{OUT},Europe/Oslo,8"),
        ("Start,End,kWh", "2025-06-20 20:30 BST,2025-06-21 07:00 Europe/London,8"),
        ("All times are in UTC", "Start,End,kWh", f"{IN},{OUT},8"),
        (
            "Start,End,kWh",
            "Fri Jun 20 2025 21:30:00 GMT+0200 (Central European Summer Time),"
            "/Date(1750485600000)/,8",
        ),
    ],
)
def test_a_stated_zone_beats_the_option(write, lines):
    assert stays(read_sessions(write(*lines), ReadOptions(timezone="Asia/Tokyo"))) == [(0, 10.5, 8)]
    assert "name no zone" not in said(read_sessions(write(*lines)))


def test_a_winter_label_over_summer_times_is_pointed_out(write):
    path = write("Start (CET),End (CET),kWh", "2025-06-20 21:30,2025-06-21 08:00,8")
    assert stays(read := read_sessions(path)) == [(1, 10.5, 8)]
    assert "pass --timezone Europe/Berlin" in said(read)
    assert stays(read_sessions(path, ReadOptions(timezone="Europe/Oslo"))) == [(0, 10.5, 8)]


def test_a_duration_tells_of_a_second_night(write):
    path = write("Date,Start Time,End Time,Duration (h),kWh", "2025-06-20,19:30,06:00,34.5,8")
    assert stays(read_sessions(path, IN_UTC)) == [(0, 34.5, 8)]


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("start,duration,kWh", f"{IN},90", "--unit duration="),
        ("start,end,meter_start,meter_stop", f"{IN},{OUT},100,500", "Wh or in kWh"),
        ("start,end,kWh,max_power", f"{IN},{OUT},8,7400", "--unit max_charge_kw=W"),
        ("App Start,Relay Start,end,kWh", f"{IN},{OUT},{OUT},8", "'Relay Start' with --column arr"),
        ("start,end,Grid kWh,Car kWh", f"{IN},{OUT},8,7", "'Car kWh' with --column energy_kwh="),
        ("start,end,tz,kWh", f"{IN},{OUT},-300,8", "'-300' is no known time zone"),
        ("Start Date,Start Hour,End Date,End Hour,kWh", "2025-06-20,19,2025-06-21,6,8", "arrival"),
    ],
)
def test_what_could_be_read_in_two_ways_is_asked(write, header, row, message):
    with pytest.raises(InputError, match=message):
        read_sessions(write(header, row))


@pytest.mark.parametrize(
    ("row", "kept", "warning"),
    [
        (f"1970-01-01 00:03,{OUT},8,", 0, "never set"),
        ("2000-01-01 00:03,2000-01-01 05:00,8,", 0, "never set"),
        (f"{IN},0001-01-01T00:00:00,8,", 0, "never set"),
        (f"2013-01-01 00:03,{OUT},8,", 0, "over a year"),
        (f"{IN},in progress,8,", 0, "'in progress' is not a date"),
        (f"{IN},{OUT},error,", 0, "'error' is not a number"),
        (f"{IN},2025-07-25 06:00,8,", 1, "last over 26 days"),
        (f"{IN},{OUT},50,3.7 kW", 1, "more energy than the charger"),
        (f"{IN},2025-06-20 19:31,50,", 1, "more energy than the charger"),
    ],
)
def test_a_senseless_row_is_named_and_costs_only_itself(write, row, kept, warning):
    good = f"{IN},{OUT},8,7200 W"
    read = read_sessions(write("start,end,kWh,max_power", good, row, good), IN_UTC)
    assert (len(read.data), read.data.max_charge_kw[0]) == (2 + kept, 7.2)
    assert any(warning in line and "1 (first at line 3" in line for line in read.warnings)


@pytest.mark.parametrize("name", ["Charger Rating (kW)", "Maxeffekt (kW)", "Maks effekt (kW)"])
def test_a_chargers_power_is_found_by_its_usual_names(write, name):
    read = read_sessions(write(f"start,end,kWh,{name}", f"{IN},{OUT},8,11"), IN_UTC)
    assert read.data.max_charge_kw.tolist() == [11]


def test_nights_with_day_and_month_swapped_are_put_right(write):
    nights = (f"2025-{day:02}-06 19:30,2025-{day + 1:02}-06 06:00,8" for day in (8, 10))
    path = write("start,end,kWh", *nights, f"{IN},{OUT},8")
    read = read_sessions(path, IN_UTC)
    assert stays(read) == [(-12 * 24, 10.5, 8), (-10 * 24, 10.5, 8), (0, 10.5, 8)]
    assert "put right (--date-order stops this): 2 (first at line 2)" in said(read)
    as_written = read_sessions(path, ReadOptions(timezone="UTC", date_order="ymd"))
    assert max(hours for _, hours, _ in stays(as_written)) > 700
    assert "look swapped" in said(as_written)


def test_a_row_with_a_time_is_never_a_total_or_a_comment(write):
    rows = (f"{site},{IN},{OUT},8," for site in ("Total", "# 4 Dock", "Average Joe's"))
    read = read_sessions(write("site,start,end,kWh,note", *rows, "Total,,,24,", "# end"), IN_UTC)
    assert len(read.data) == 3
    assert "skipped: 2 (first at line 5)" in said(read)


@pytest.mark.parametrize(
    ("header", "row", "flags"),
    [
        ("Lukema alku (kWh),Lukema loppu (kWh)", "300,308", "'meter_start=Lukema a.*meter_stop="),
        ("Energy Cost,Usage", "2.4,8.5", "energy_kwh=Usage$"),
        ("Hinta/kWh,Nr,Kulutus", "0.39,7,8.5", "energy_kwh=Kulutus$"),
        ("Peak Energy (kWh),Off-Peak Energy (kWh)", "2,6", "energy_kwh=HEADER$"),
    ],
)
def test_no_price_reading_or_part_is_suggested_as_the_energy(write, header, row, flags):
    with pytest.raises(InputError, match=flags):
        read_sessions(write(f"start,stop,{header}", f"{IN},{OUT},{row}"))


def test_a_lone_meter_reading_is_doubted(write):
    read = read_sessions(write("start,stop,Stand (kWh)", f"{IN},{OUT},1208"))
    assert "if these are a meter's readings" in said(read)


def test_one_end_of_a_stay_lends_its_zone_to_the_other_unless_that_is_local(write):
    read = read_sessions(write("Start (UTC),End,kWh", f"{IN},{OUT},8"))
    assert stays(read) == [(0, 10.5, 8)]
    assert "'End' names no zone, and is read in that of 'Start (UTC)'" in said(read)
    local = read_sessions(write("Start (UTC),End (local),kWh", f"{IN},2025-06-21 02:00,8"))
    assert stays(local) == [(0, 10.5, 8)]


@pytest.mark.parametrize(
    "header",
    [
        "Startzeit,Endzeit,Geladene Energie (kWh)",
        "Ladebeginn,Ladeende,Verbrauch",
        "Ankunft,Abfahrt,Lademenge",
        "Date de début,Date de fin,Énergie délivrée (kWh)",
        "Heure de branchement,Heure de débranchement,Consommation",
        "Starttid,Sluttid,Forbruk (kWh)",
        "Starttijd,Eindtijd,Verbruik",
        "plugin_time,plugout_time,energy_session",
        "Start,End,Total Energy (K Wh)",
        "start,end,energy_k_w_h",
    ],
)
def test_plain_names_in_several_languages(write, header):
    assert stays(read_sessions(write(header, f"{IN},{OUT},8"), IN_UTC)) == [(0, 10.5, 8)]


def test_clocks_with_no_colon_and_short_dotted_dates(write):
    path = write("Date,Start Time,End Time,kWh", "20.06.25,1930,600,8")
    assert stays(read_sessions(path, IN_UTC)) == [(0, 10.5, 8)]


def test_energies_a_thousand_times_too_small_are_refused(write):
    path = write("start,end,Energy (Wh)", f"{IN},{OUT},8")
    with pytest.raises(InputError, match=r"no session comes to 0\.2 kWh.*--unit energy_kwh=kWh"):
        read_sessions(path)
    assert read_sessions(path, ReadOptions(units={"energy_kwh": "kWh"})).data.energy_kwh == [8]


def test_what_a_driver_stated_is_read_or_hinted_at(write):
    row = f"{IN},{OUT},8,20,2025-06-21 07:30"
    data = read_sessions(write("start,end,kWh,Requested Energy,Planned Departure", row)).data
    assert (data.stated_kwh[0], data.stated_departure[0] - data.arrival[0]) == (20, 12 * 3600)
    read = read_sessions(write("start,end,kWh,Target (kWh),Estimated Finish", row))
    assert "--column 'stated_kwh=Target (kWh)'" in said(read)
    assert "--column 'stated_departure=Estimated Finish'" in said(read)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Time In,Time Out,kWh", "2025-06-20,1930,0600,8"),
        ("Date,Heure de début,Heure de fin,kWh", "2025-06-20,19h30,06h00,8"),
        ("Start,Duration (dd:hh:mm),kWh", f"{IN},00:10:30,8"),
        ("Beginn,Ladedauer (min),Standzeit (min),kWh", f"{IN},90,630,8"),
    ],
)
def test_other_ways_to_write_a_stay(write, header, row):
    assert stays(read_sessions(write(header, row), IN_UTC)) == [(0, 10.5, 8)]
