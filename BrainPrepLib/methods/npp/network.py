"""Which of the NPP networks a configuration describes."""

from BrainPrepLib.methods.npp.compact import CompactNetwork
from BrainPrepLib.methods.npp.config import CONFIGS, NPPConfig
from BrainPrepLib.methods.npp.levels import LevelsNetwork
from BrainPrepLib.methods.npp.paper import PaperNetwork

__all__ = ["CONFIGS", "NPPConfig", "Network", "build_network"]

Network = CompactNetwork | LevelsNetwork | PaperNetwork


def build_network(config: NPPConfig) -> Network:
    if not config.compact:
        return PaperNetwork(config)
    return CompactNetwork(config) if config.fitted_field else LevelsNetwork(config)
