"""`regfleet offers` in a market of reserves."""

import csv
from datetime import date
from types import SimpleNamespace
from uuid import UUID
from xml.etree.ElementTree import fromstring

import pytest

from regfleet.bridges.cim.ids import traced
from regfleet.cli import main
from regfleet.daemon.bidding.offer_files import OfferFolder
from regfleet.daemon.host.config import Config
from regfleet.daemon.store.interface import Records
from regfleet.daemon.store.sqlite import SqliteStore
from regfleet.models.market.offer import Interval, Offer
from tests.support.bench import Bench
from tests.support.documents import DAY, OPERATOR, PARTY, PROVIDER, SWEDEN, ids, offer

START = SWEDEN.instant(DAY)
BASELINE = Offer(SWEDEN.firm_gate(START), (Interval(START, START + 3600, 40, 300, 300),))
CIM = "--format", "cim", "--party-code", PARTY
N = {"fcr-n": (300, 12.5)}


@pytest.fixture
def export(tmp_path, capsys):
    def export(offers, *flags, market="sweden", folder=""):
        with SqliteStore.open(tmp_path / folder) as store:
            store.write(Records(state={"currency": b"EUR"}))
            for each in offers:
                store.add_offer(each, 1)
        capsys.readouterr()
        code = main(["offers", "--state-dir", str(tmp_path), "--market", market, *flags])
        out, err = capsys.readouterr()
        root = fromstring(out) if out.startswith("<") else None
        return SimpleNamespace(code=code, out=out, err=err, root=root)

    return export


def texts(element, name):
    return [each.text for each in element.iterfind(f".//{{*}}{name}")]


def leaves(element):
    return [(e.tag.rpartition("}")[2], e.text) for e in element.iter() if not len(e)]


def bids(root):
    rows = ((s.findtext("{*}mRID"), s) for s in root.iterfind("{*}Bid_TimeSeries"))
    return {i: (*texts(s, "quantity.quantity"), *texts(s, "price.amount")) for i, s in rows}


def test_a_document_has_the_schemas_order_and_the_profiles_codes(export, monkeypatch):
    monkeypatch.setenv("REGFLEET_RESOURCE_ID", "Pool 7")
    root = export([offer({"fcr-d-up": (1200, 7)}, hours=1)], *CIM).root
    namespace = "{urn:iec62325.351:tc57wg16:451-7:reservebiddocument:7:4}"
    assert root.tag == f"{namespace}ReserveBid_MarketDocument"
    (document, bid), (created,) = texts(root, "mRID"), texts(root, "createdDateTime")
    assert (UUID(document).version, UUID(bid).version, len(created), created[-1]) == (8, 8, 20, "Z")
    expected = f"""mRID={document}; revisionNumber=1; type=A24; process.processType=A52;
        sender_MarketParticipant.mRID={PARTY}; sender_MarketParticipant.marketRole.type=A46;
        receiver_MarketParticipant.mRID={OPERATOR}; receiver_MarketParticipant.marketRole.type=A04;
        createdDateTime={created}; start=2026-06-15T22:00Z; end=2026-06-16T22:00Z;
        domain.mRID=10YSE-1--------K; subject_MarketParticipant.mRID={PARTY};
        subject_MarketParticipant.marketRole.type=A46; mRID={bid}; auction.mRID=FCR;
        businessType=C27; acquiring_Domain.mRID=10YSE-1--------K;
        connecting_Domain.mRID=10Y1001A1001A46L; quantity_Measurement_Unit.name=MAW;
        currency_Unit.name=EUR; price_Measurement_Unit.name=MAW; divisible=A01;
        registeredResource.mRID=Pool 7; flowDirection.direction=A01; marketAgreement.type=A13;
        standard_MarketProduct.marketProductType=Z03; start=2026-06-15T22:00Z;
        end=2026-06-15T23:00Z; resolution=PT60M; position=1; quantity.quantity=1.2;
        price.amount=7.00"""
    assert leaves(root) == [tuple(pair.strip().split("=")) for pair in expected.split(";")]


def test_each_step_is_a_series_with_a_price(export, monkeypatch):
    monkeypatch.setenv("REGFLEET_CONTROL_DELAY_S", "1.5")
    rungs = {"fcr-n": (300, None), "fcr-d-down": (190, -4)}, {"fcr-n": (700, 31.456)}
    root = export(
        [offer(*rungs, hours=1)], *CIM, "--party-code", "5790000000005", market="dk2"
    ).root
    assert list(bids(root).values()) == [("0.3", "0.00"), ("0.7", "31.46"), ("0.1", "0.00")]
    assert texts(root, "businessType") == ["C26", "C26", "C27"]
    assert texts(root, "flowDirection.direction") == ["A03", "A03", "A02"]
    assert texts(root, "standard_MarketProduct.marketProductType") == ["Z02"]
    assert texts(root, "receiver_MarketParticipant.mRID") == ["10X1001A1001A248"]
    assert set(texts(root, "connecting_Domain.mRID")) == {"10YDK-2--------M"}
    assert root.find("{*}sender_MarketParticipant.mRID").get("codingScheme") == "A10"


@pytest.mark.parametrize(
    ("day", "hours", "start", "end"),
    [
        (date(2026, 3, 29), 23, "2026-03-28T23:00Z", "2026-03-29T22:00Z"),
        (date(2026, 10, 25), 25, "2026-10-24T22:00Z", "2026-10-25T23:00Z"),
    ],
)
def test_a_day_on_which_the_clocks_change(export, day, hours, start, end):
    root = export([offer(N, day=day)], *CIM).root
    (first, *starts), (last, *ends) = texts(root, "start"), texts(root, "end")
    assert (first, last, len(bids(root))) == (start, end, hours)
    assert [start, *ends] == [*starts, end]


def test_an_id_never_changes_and_names_its_bid():
    (id_,) = ids(made := offer(N, hours=1, auction=1))
    assert (
        id_ == "01c51308-0001-8d78-8827-72e1d0a91baa"
    )  # or an upgrade would lose the bids that are open
    assert traced(id_.upper().replace("-", ""), SWEDEN)[:4] == ("second-auction", "fcr-n", START, 1)
    others = PROVIDER._replace(resource_id="b"), PROVIDER._replace(party_code=OPERATOR)
    assert len({id_, *ids(offer(N, hours=1)), *(ids(made, each)[0] for each in others)}) == 4


def test_a_rebid_updates_its_bids_and_cancels_those_of_any_earlier_revision(export):
    first = export([offer(N | {"fcr-d-up": (100, 3)}, {"fcr-n": (200, 30)}, hours=1)], *CIM).root
    rebids = offer(N, hours=1, revision=1), offer({"fcr-n": (500, 9)}, hours=1, revision=2)
    last = export(rebids, *CIM)
    expected = ("0.5", "9.00"), ("0.0", "30.00"), ("0.0", "3.00")
    assert bids(last.root) == dict(zip(bids(first), expected, strict=True))
    assert "Bids: 1, cancelled: 2" in last.err
    assert len({texts(r, "mRID")[0] for r in (first, last.root, export([], *CIM).root)}) == 3


def test_a_document_is_of_one_auction(export):
    first, second = offer(N, hours=1), offer(N, hours=2, auction=1)
    later = offer(N, day=date(2026, 6, 17), provisional=True)
    assert list(bids(export([first, second, BASELINE, later], *CIM).root)) == ids(second)
    assert list(bids(export([], *CIM, "--stage", "first-auction").root)) == ids(first)


@pytest.mark.parametrize(
    ("offers", "flags", "folder", "cause"),
    [
        ([offer(N, provisional=True), BASELINE], CIM, "", "no auction's offer"),
        ([offer(N), BASELINE], (*CIM, "--stage", "baseline"), "", "no auction's offer"),
        ([offer(N)], (*CIM, "--shadow"), "shadow", "never become"),
        ([offer(N)], (*CIM, "--practice"), "practice", "never become"),
        ([offer(N)], CIM[:2], "", "set party_code"),
        ([offer(N)], (*CIM, "--party-code", "<b>"), "", "party_code"),
        ([offer(N)], (*CIM, "--market", "pjm"), "", "pjm has no XML documents"),
    ],
)
def test_what_gets_no_document(export, offers, flags, folder, cause):
    done = export(offers, *flags, folder=folder)
    assert (done.code, done.out, cause in done.err) == (2, "", True)


def test_a_practice_store_is_known_without_the_flag(export, tmp_path):
    with SqliteStore.open(tmp_path) as store:
        Bench(store, rules=SWEDEN, practice=True).flush()
    done = export([offer(N)], *CIM)
    assert (done.code, "never become" in done.err) == (2, True)


def test_csv_has_the_auctions_bids_and_a_baseline_has_none(export, tmp_path):
    offers = offer(N | {"fcr-d-down": (100, 2)}), BASELINE
    rows = list(csv.DictReader(export(offers).out.splitlines()))
    names = "stage", "fcr_n_mw", "fcr_n_step1_price_eur_per_mwh", "fcr_d_up_mw", "fcr_d_down_mw"
    expected = "first-auction", "0.3", "12.5", "0.0", "0.1"
    assert [tuple(row[name] for name in names) for row in rows] == [expected] * 24
    (row,) = csv.DictReader(export([], "--stage", "baseline").out.splitlines())
    assert [row[n] for n in ("baseline_kw", *names[1:])] == ["40.0", "0.0", "", "0.0", "0.0"]
    assert export([], "--stage", "second-auction").code == 0
    folder = OfferFolder(tmp_path / "out", SWEDEN, 0, Config())
    assert folder.unwritten({each.id: each for each in offers}) == [offers[0]]
