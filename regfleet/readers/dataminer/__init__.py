"""Prices from PJM's Data Miner 2, with the user's own key."""

from regfleet.readers.dataminer.client import KEY_VARIABLE, DataMiner, DataMinerConfig

__all__ = ["KEY_VARIABLE", "DataMiner", "DataMinerConfig"]
