"""`failures.json`: the cases that could not be processed. It only saves the trouble of failing again."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import read_record

FILE = "failures.json"
_FORMAT = 1


@dataclass(frozen=True)
class Failure:
    error: str
    input: input_paths.Described


def read(out: Path) -> dict[str, Failure]:
    """By the case's name. If another run has given that name to another scan, the failure gets one of its own.

    A damaged file counts as empty. One of a later format raises, so that nothing replaces it.
    """
    try:
        stored = json.loads((out / FILE).read_bytes())
        if (version := int(stored["format"])) > _FORMAT:
            raise InputError(f"{out / FILE}: this list of failures has format {version}; update BrainPrep to use it")
        listed = {name: Failure(**each) for name, each in stored["cases"].items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
    failures: dict[str, Failure] = {}
    for name, failure in listed.items():
        record, case = read_record(out / name), input_paths.case_from(name, failure.input, out)
        taken = record is not None and not input_paths.describes(record.input, case, out)
        failures[_free(name, out, listed | failures) if taken else name] = failure
    return failures


def _free(name: str, out: Path, failures: Mapping[str, Failure]) -> str:
    numbered = (f"{name}_{number}" for number in range(2, 1 << 30))
    return next(each for each in numbered if each not in failures and not (out / each).exists())


def update(out: Path, cases: Iterable[Case], failed: Mapping[str, Failure]) -> None:
    """Of these cases, those that are named have failed. What other runs have listed stays."""
    with locked(out):
        before, by_name = read(out), {case.name: case for case in cases}
        keys = {case.key for case in by_name.values()}

        def is_ours(name: str, failure: Failure) -> bool:
            named = name in by_name and input_paths.describes(failure.input, by_name[name], out)
            return named or input_paths.case_from(name, failure.input, out).key in keys

        failures = {name: failure for name, failure in before.items() if not is_ours(name, failure)}
        for name, failure in failed.items():
            failures[_free(name, out, {**failures, **failed}) if name in failures else name] = failure
        if not failures:
            (out / FILE).unlink(missing_ok=True)
        elif failures != before:
            listed = {name: asdict(failure) for name, failure in failures.items()}
            with replacing(out / FILE) as temporary:
                temporary.write_text(json.dumps({"format": _FORMAT, "cases": listed}, indent=1))
