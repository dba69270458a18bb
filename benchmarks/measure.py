"""Times calls, finds their peak memory, and prints tables."""

import argparse
import multiprocessing
import re
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple


class Measured(NamedTuple):
    value: Any
    seconds: float
    peak_bytes: int


def processor_seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def best_seconds(call: Callable[[], Any], repeats: int = 5) -> float:
    """The least processor time of some calls. The first may compile, so there must be more than one."""
    return min(processor_seconds(call) for _ in range(repeats))


def best_in_turns(timers: Sequence[Callable[[], float]], repeats: int) -> list[float]:
    """The least that each timer gives. They take turns, as a shared machine has slow spells."""
    turns = [[timer() for timer in timers] for _ in range(repeats)]
    return list(map(min, zip(*turns, strict=True)))


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Measured:
    """Calls a module's function in a new process. The peak is that of its resident memory. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, function, *args).result()


def _measure(function: Callable[..., Any], *args: Any) -> Measured:
    start = time.perf_counter()
    value = function(*args)
    seconds = time.perf_counter() - start
    # Not getrusage, whose peak starts from the parent's.
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]
    return Measured(value, seconds, int(peak) * 1024)


def run_parts(*parts: Callable[[], None]) -> None:
    """Runs the parts that the command line names, or else all."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(by_name))
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(by_name):
        parser.error(f"there is no part {min(unknown)!r}: choose from {', '.join(by_name)}")
    for name in chosen or by_name:
        by_name[name]()


def print_table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints a Markdown table, each row as soon as it is measured."""
    print(f"\n| {' | '.join(titles)} |\n|{'---|' * len(titles)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
