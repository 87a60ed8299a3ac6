"""`regfleet award` with the market's documents, and with tables of reserves."""

import gzip
import json
from datetime import UTC, date, datetime

import pytest

from regfleet.bridges.cim.ids import document_id
from regfleet.cli import main
from tests.support.bench import Bench, memory_store
from tests.support.documents import DAY, PARTY, PROVIDER, SWEDEN, ids, offer, result, series
from tests.support.peer import eventually, peer
from tests.support.shipped_broker import shipped_broker

START = SWEDEN.instant(DAY)
RUNGS = {"fcr-n": (300, 5), "fcr-d-up": (500, 2)}, {"fcr-n": (400, 15)}, {"fcr-n": (100, 40)}
N1, N2, N3, UP = ids(offer(*RUNGS, hours=1))
LATE, *_ = ids(offer(*RUNGS, hours=1, auction=1))
THEIRS, *_ = ids(offer(*RUNGS, hours=1), PROVIDER._replace(resource_id="other"))
ONE, FIRST, SECOND = result(series(N1, 0.3)), "first-auction", "second-auction"
PORTAL = series("typed-in", 2.4)


@pytest.fixture
def award(tmp_path, capsys):
    def award(text, *flags, send=False, market=("--market", "sweden")):
        (tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
        capsys.readouterr()
        words = tmp_path / "file", *market, *flags, *["--dry-run"] * (not send)
        code = main(["award", *map(str, words)])
        out, award.said = capsys.readouterr()
        award.sent = [json.loads(line) for line in out.splitlines() if line.startswith("{")]
        award.said += out
        return code or [(a.get("gate"), a["product"], a["kw"], a.get("price")) for a in award.sent]

    return award


def test_steps_add_up_and_a_refused_bid_is_an_award_of_nothing(award):
    text = result(
        *(series(N1, 0.3), series(N2, 0.1, 24, reason="A72"), series(N3, 0, 0, reason="B09")),
        *(series(UP, 0.5, 1, "fcr-d-up", "B09"), series(LATE, 0.2, 33)),
        series(N1.upper().replace("-", ""), 0.3),
    )
    expected = [(FIRST, "fcr-d-up", 0, 1), (FIRST, "fcr-n", 400, 21), (SECOND, "fcr-n", 200, 33)]
    assert award(text) == award(text, "--party-code", PARTY) == award(text, market=()) == expected
    assert {(a["start"], a["end"], a["currency"]) for a in award.sent} == {
        (START, START + 3600, "EUR")
    }
    assert "given twice counts once" in award.said


def test_a_period_of_several_hours(award):
    point = "<Point><position>3</position><quantity>0.7</quantity></Point></Period>"
    text = result(PORTAL).replace("15T23:00Z", "16T22:00Z").replace("</Period>", point)
    assert [a[2:] for a in award(text, "--gate", FIRST)] == [(2400, 20), (700, None)]
    assert [a["start"] for a in award.sent] == [START, START + 7200]


@pytest.mark.parametrize(
    "saved",
    [
        ONE.encode("utf-8-sig"),
        ONE.encode("utf-16"),
        ONE.replace("UTF-8", "UTF-16").encode("utf-16-be"),
        ONE.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        "\r\n" + ONE.replace("\n", "\r\n"),
        ONE.partition("\n")[2],
        ONE.replace("</", "\0")
        .replace("<", "<n:")
        .replace("\0", "</n:")
        .replace("<n:?", "<?")
        .replace("xmlns", "xmlns:n"),
        gzip.compress(ONE.encode()),
    ],
    ids=range(8),
)
def test_a_result_as_people_save_it(award, saved):
    assert award(saved) == [(FIRST, "fcr-n", 300, 20)]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>', "DOCTYPE"),
        ("</Period>", "", "not readable XML"),
        ("6:4", "6:0", "expected the namespace"),
        ("ReserveAllocationResult_", "ReserveBid_", "found 'ReserveBid_MarketDocument'"),
        (">0.3<", ">-0.3<", "from 0 to 1,000 MW"),
        (">0.3<", ">3000<", "from 0 to 1,000 MW"),
        (">0.3<", "><", "is missing"),
        (">0.3<", ">NaN<", "not a number"),
        (">0.3<", ">0,3<", "decimal point"),
        (">20<", ">99999999<", "cannot be right"),
        ("</quantity>", "</quantity><quantity>1</quantity>", "given twice"),
        ("</quantity>", "</quantity><secondaryQuantity>0.2</secondaryQuantity>", "more than"),
        ("EUR", "SEK", "must be EUR, not 'SEK'"),
        ("MAW</quantity", "KWT</quantity", "must be MAW, not 'KWT'"),
        ("MAW</price", "KWT</price", "must be MAW, not 'KWT'"),
        ("PT60M", "PT15M", "must be PT60M"),
        ("<position>1", "<position>2", "outside its period"),
        (":00Z</", ":30Z</", "does not begin with"),
        ("22:00Z", "22:00", "not a time"),
        ("15T2", "16T2", "not that of the bid"),
        ("A03", "A01", "not those of fcr-n"),
        ("A73", "A09", "do not say whether it won"),
        ("TimeSeries>", "Other>", "answers no bid"),
        ("</TimeSeries>", f"</TimeSeries>{series(N1, 0.2)}", "two different results"),
    ],
    ids=range(24),
)
def test_a_bad_result_sends_nothing_and_names_the_cause(award, old, new, cause):
    assert award(ONE.replace(old, new)) == 2
    assert cause in award.said


def test_an_oversize_document_is_refused(award):
    large = (ONE + " " * 5_000_000).encode()
    assert (award(large), "over the limit of 5 MB" in award.said) == (2, True)
    assert (award(gzip.compress(large)), "over 5 MB" in award.said) == (2, True)
    assert (award(result("<a/>" * 200_000)), "200,000 tags" in award.said) == (2, True)


MIXED, UNKNOWN = result(series(N1, 0.3), PORTAL), result(PORTAL).replace("C26", "Z03")
NAMED = series("x", 1, more="<registeredResource.mRID>other</registeredResource.mRID>")


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        (result(PORTAL), "", "pass --gate"),
        (result(PORTAL), f"--gate {SECOND}", (SECOND, 2400)),
        (result(PORTAL, created="2026-06-15T15:59:00Z"), "", (FIRST, 2400)),
        (result(PORTAL), "--gate third", "--gate: expected first-auction or second-auction"),
        (result(PORTAL), "--other-bids skip", "skips them all"),
        (UNKNOWN, f"--gate {FIRST}", "pass --product"),
        (UNKNOWN, f"--gate {FIRST} --product fcr-n", (FIRST, 2400)),
        (UNKNOWN, f"--gate {FIRST} --product fcr-d-up", "not those of fcr-d-up"),
        (ONE, f"--gate {SECOND}", "was for first-auction"),
        (MIXED, f"--gate {FIRST}", "--other-bids take"),
        (MIXED, f"--gate {FIRST} --other-bids take", (FIRST, 2700)),
        (MIXED, "--other-bids skip", (FIRST, 300)),
        (result(series(N1, 0.3), series(THEIRS, 1)), "", "several fleets"),
        (result(series(N1, 0.3), series(THEIRS, 1)), f"--party-code {PARTY}", (FIRST, 300)),
        (result(series(THEIRS, 1), NAMED), f"--resource-id other --gate {FIRST}", (FIRST, 2000)),
        (result(NAMED), "--resource-id ours", "another fleet's"),
        (result(PORTAL), "--party-code 46X-TEST-FLEET-2", "another fleet's"),
    ],
    ids=range(17),
)
def test_bids_that_are_not_ours(award, text, flags, expected):
    found = award(text, *flags.split())
    if isinstance(expected, str):
        assert (found, expected in award.said) == (2, True)
    else:
        assert found == [(expected[0], "fcr-n", expected[1], 20)]


def test_acknowledgements(award):
    def acknowledge(code, more=""):
        return award(f"""<Acknowledgement_MarketDocument
          xmlns="urn:iec62325.351:tc57wg16:451-1:acknowledgementdocument:8:1">
          <received_MarketDocument.mRID>{document_id(offer(revision=2).gate)}
          </received_MarketDocument.mRID>{more}
          <Reason><code>{code}</code><text>Too\nlate</text></Reason></Acknowledgement_MarketDocument>""")

    assert acknowledge("A01") == []
    assert "accepted the first-auction document for 2026-06-16, revision 2" in award.said
    assert acknowledge("A02") == 1
    assert "Its bids are not in the market" in award.said
    assert r"A02 'Too\nlate'" in award.said
    bid = f"<mRID>{N2}</mRID><Reason><code>999</code><text>Too large</text></Reason>"
    assert acknowledge("A01", f"<Rejected_TimeSeries>{bid}</Rejected_TimeSeries>") == 1
    assert "step 2 of fcr-n at 2026-06-16 00:00+02:00: 999 'Too large'" in award.said
    assert acknowledge("A94") == 1


def test_a_table_of_reserves(award):
    def table(*rows, header="gate,"):
        return f"start,{header}product,mw\n" + "".join(f"2026-06-16 00:00,{r}\n" for r in rows)

    rows = "First auction,FCR-N,0.3", "second-auction,FCR-N,0.1", "first-auction,FCR-D up,0"
    assert [a[:3] for a in award(table(*rows, "first-auction,fcr_d_down,2"))] == [
        *((FIRST, "fcr-n", 300), (SECOND, "fcr-n", 100)),
        *((FIRST, "fcr-d-up", 0), (FIRST, "fcr-d-down", 2000)),
    ]
    assert award.sent[0]["start"] == START
    plain = table("fcr-n,1", header="")
    assert award(plain, "--gate", SECOND) == [(SECOND, "fcr-n", 1000, None)]
    assert award(plain) == [(None, "fcr-n", 1000, None)]
    assert "replaces what every auction" in award.said
    for text, flags, cause in [
        (table(rows[0], rows[0]), (), "overlaps"),
        (table(rows[0], ",fcr-n,1"), (), "is blank"),
        (table("third,fcr-n,1"), (), "`gate` must be"),
        (table(*rows), ("--gate", FIRST), "is not first-auction"),
    ]:
        assert (award(text, *flags), cause in award.said) == (2, True)
    elsewhere = table("hour-ahead,regulation,1", header="stage,")
    assert award(elsewhere, market=("--market", "pjm")) == [(None, "regulation", 1000, None)]


def test_the_second_auction_never_erases_the_first(award, tmp_path):
    day, store = date(datetime.now(UTC).year + 1, 6, 16), memory_store()
    start = SWEDEN.instant(day)

    def started(on=store):
        return Bench(on, start - 3600, rules=SWEDEN)

    def held_kw(bench):
        return bench.daemon.aggregator.book.awards_in(start, start + 1)[0].kw_of(SWEDEN.products[0])

    with (
        shipped_broker(tmp_path) as site,
        peer(site.broker("observer"), "regfleet/award") as observer,
    ):
        login = site.broker("market")
        flags = ["--broker", login, "--timeout", 1]
        for name in ("username", "password_file", "ca_file"):
            flags += f"--mqtt-{name.replace('_', '-')}", getattr(login.credentials, name)
        for auction, mw in ((0, 0.3), (1, 0.2)):  # with no daemon to hear them
            (id_, *_) = ids(offer(*RUNGS, hours=1, auction=auction, day=day))
            assert award(result(series(id_, mw, day=day)), *flags, send=True) == 1
            assert "No answer" in award.said
        eventually(lambda: len(observer.payloads("regfleet/award")) == 2)
        first, retained = observer.payloads("regfleet/award")

    late = started(memory_store())  # which has only what the broker retains
    late.send("award", retained, retained=True)
    assert held_kw(late) == 500

    bench = started()
    for payload in (first, retained, retained, first):
        bench.send("award", payload)
    bench.flush()
    assert held_kw(bench) == 500
    bench = started()
    assert held_kw(bench) == 500
    # A correction of the first is undone neither by its repeat nor by a reconnect.
    bench.send("award", json.loads(first)[0] | {"kw": 100})
    bench.send("award", retained)
    bench.flush()
    (bench := started()).send("award", retained, retained=True)
    assert held_kw(bench) == 300
