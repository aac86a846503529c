"""The masks of ROBEX and BET, which take minutes, and which no change of ours affects."""

from benchmarks import peers
from benchmarks.human import scored

SCANS = 2


def tables(bench):
    found = {
        f"{name} ({SCANS} scans a set)": {
            title: [peer(s.scan) for s in subjects[:SCANS]] for title, subjects in bench.sets.items()
        }
        for name, peer in (("ROBEX", peers.robex), ("BET", peers.bet))
    }
    yield "classical", scored(bench, found)
