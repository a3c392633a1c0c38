"""Runs targets under atheris, one at a time: `python -m tests.fuzz [SECONDS] [TARGET...]`.

Each target's corpus grows in .fuzz/TARGET, and an input that fails is saved beside it.
`python -m tests.fuzz FILE` runs such an input again, and needs no atheris.
"""

import multiprocessing
import sys
import zlib
from pathlib import Path

FOLDER = Path(".fuzz")


def fuzz(name, seconds):
    """atheris ends the process, so each target has one of its own."""
    import atheris

    from tests.fuzz.targets import TARGETS, check

    def try_input(data):
        try:
            check(TARGETS[name].run, data)
        except BaseException:  # libFuzzer saves it only at an exit that a forked process skips.
            (file := FOLDER / f"{name}-{zlib.crc32(data):08x}").write_bytes(data)
            print(f"The input that failed is in {file}", flush=True)
            raise

    (corpus := FOLDER / name).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = f"-max_total_time={seconds} -artifact_prefix={corpus}- -max_len=8192 -verbosity=0"
    arguments = [name, str(corpus), "-print_final_stats=1", *flags.split()]
    atheris.Setup(arguments, try_input)
    atheris.Fuzz()


def fuzz_all(seconds, names):
    import atheris

    with atheris.instrument_imports(include=["walkinghead"]):
        from tests.fuzz.targets import TARGETS

    if set(names) - set(TARGETS):
        return f"The targets are {', '.join(TARGETS)}"
    failed = []
    for name in names or TARGETS:
        print(f"Fuzzing {name} for {seconds} s", flush=True)
        process = multiprocessing.get_context("fork").Process(target=fuzz, args=(name, seconds))
        process.start()
        process.join()
        if process.exitcode:
            failed.append(name)
    return f"These failed: {', '.join(failed)}" if failed else None


def run_again(file):
    from tests.fuzz.targets import TARGETS, check

    check(TARGETS[file.name.partition("-")[0]].run, file.read_bytes())


if __name__ == "__main__":
    first, *rest = sys.argv[1:] or ["60"]
    sys.exit(fuzz_all(int(first), rest) if first.isdigit() else run_again(Path(first)))
