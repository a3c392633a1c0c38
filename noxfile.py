import re
from pathlib import Path

import nox

nox.options.sessions = ["lint", "tests"]
nox.options.reuse_venv = "yes"

CODE = ["walkinghead", "tests", "examples", "benchmarks", "noxfile.py"]
PEERS = ["kademlia", "libp2p", "nats-py", "pysyncobj", "redis[hiredis]"]
STARTABLE = (
    "serve_until_cancelled,serve_until_told,host,run_peer,run_shard,read_news,_show_topic,_count,"
    "stay,follow"
)


@nox.session
def lint(session):
    """Style, trio's rules, types and layers."""
    session.install("-q", "--no-compile", "-e", ".[lint]")
    session.run("ruff", "format", "--check", *CODE)
    session.run("ruff", "check", *CODE)
    files = [
        file for top in map(Path, CODE) for file in (top, *top.rglob("*")) if file.suffix == ".py"
    ]
    # It is slow, and has nothing to say of a file with no async code.
    files = [str(file) for file in files if re.search(r"async (def|with)|trio\.", file.read_text())]
    session.run("flake8-async", f"--startable-in-context-manager={STARTABLE}", *files, log=False)
    session.run("mypy")
    session.run("lint-imports", silent=True)


@nox.session
def tests(session):
    """All the tests, with a few seeds for each simulation."""
    session.install("-q", "--no-compile", "-e", ".[test]")
    session.run("pytest", "-q", "--numprocesses=auto", *session.posargs)


@nox.session
def soak(session):
    """Each simulation over 2,000 seeds, and each property over 2,000 fresh examples."""
    session.install("-q", "--no-compile", "-e", ".[test]")
    deep = ["-m", "soak or soak_only or hypothesis", "--seeds=0:2000", "--hypothesis-profile=deep"]
    session.run("pytest", "-q", "--numprocesses=auto", *deep, *session.posargs)


@nox.session
def fuzz(session):
    """Each parser under atheris. The arguments are the seconds for each (60), and any targets."""
    session.install("-q", "--no-compile", "-e", ".[nkeys]", "atheris")
    session.run("python", "-m", "tests.fuzz", *session.posargs)


@nox.session
def benchmarks(session):
    """The figures in docs/performance.md. Arguments go to speed.py, which then runs alone."""
    session.install("-q", "-e", ".", "matplotlib", "py-spy", *PEERS)
    if session.posargs:
        session.run("python", "benchmarks/speed.py", *session.posargs)
        return
    session.run("python", "benchmarks/speed.py", "--plot", "docs/speed.svg")
    session.run("python", "benchmarks/profiles.py")
    session.run("python", "benchmarks/idle.py")
    session.run("python", "benchmarks/topic_memory.py")
    session.run("python", "benchmarks/udp_loss.py", "--plot", "docs/udp-loss.svg")
    session.run("python", "benchmarks/queue_backlog.py")
    session.run("python", "benchmarks/ring_scale.py", "--plot", "docs/ring-scale.svg")
    session.run("python", "benchmarks/mesh_memory.py")
