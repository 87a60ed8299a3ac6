"""Columns' names in German, French, Dutch, Spanish and the Scandinavian languages, as English."""

import re
import unicodedata
from functools import lru_cache

# Without accents. Each is a word, or a part of a compound.
_TRANSLATIONS = {
    "time": "zeit uhrzeit zeitpunkt zeitstempel heure horodatage horodate tijd hora tid tidspunkt"
    " tidpunkt",
    "date": "datum dato fecha",
    "start": "start anfang beginn debut demarrage inicio",
    "end": "end ende fin eind einde slut slutt stopp arret",
    "from": "von fra fran van",
    "to": "bis til till tot",
    "before": "avant vorher",
    "after": "apres nachher",
    "arrival": "ankunft arrivee aankomst llegada ankomst",
    "departure": "abfahrt depart vertrek salida avreise",
    "plug in": "eingesteckt angesteckt branchement connexion tilkoblet innkoblet",
    "plug out": "ausgesteckt abgesteckt debranchement deconnexion frakoblet utkoblet",
    "duration": "dauer duree duur duracion varighet varighed",
    "parking time": "standzeit",
    "energy": "energie energi energia energiemenge lademenge",
    "consumption": "verbrauch consommation verbruik consumo forbruk forbrug forbrukning",
    "import": "bezug netzbezug soutirage",
    "export": "einspeisung injection teruglevering",
    "solar": "erzeugung solaire zonne",
    "charge": "lade ladung recharge laad lading ladd laddning opladning carga",
    "charged": "geladen geladene ladet",
    "delivered": "delivree geleverd geleverde levert",
    "requested": "gewunschte gewuenschte angeforderte geplante souhaite souhaitee demandee prevu",
    "session": "ladevorgang vorgang sitzung sessie sesion",
    "total": "gesamt gesamte totale totaal totalt",
    "meter": "zahlerstand zaehlerstand compteur meterstand",
    "power": "leistung puissance vermogen potencia effekt",
    "max": "max maks maximale",
    "price": "preis prix prijs precio pris",
    "spot": "spot",
    "cost": "kosten cout kostnad",
    "driver": "fahrer nutzer benutzer conducteur utilisateur gebruiker usuario bruker anvandare",
    "": "de du des la der",
}
_ENGLISH = {word: ours for ours, theirs in _TRANSLATIONS.items() for word in theirs.split()}
_PART = re.compile(
    f"({'|'.join(sorted((word for word in _ENGLISH if _ENGLISH[word]), key=len)[::-1])})"
    "(?:s(?=[zde]))?"  # as in Anfangszählerstand
)


def english(words: list[str]) -> list[str]:
    if words in (["hora"], ["heure"], ["stunde"], ["uur"]):  # alone, it may be an hour's number
        return ["hour"]
    return [part for word in words for part in _translated(word).split()] or words


@lru_cache(maxsize=1024)
def _translated(word: str) -> str:
    """Only a word that is wholly made of known parts."""
    plain = unicodedata.normalize("NFKD", word[:40]).encode("ascii", "ignore").decode()
    if plain in _ENGLISH:
        return _ENGLISH[plain]
    if re.fullmatch(f"(?:{_PART.pattern})+", plain):
        return " ".join(_ENGLISH[part] for part in _PART.findall(plain))
    return word
