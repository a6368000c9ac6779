"""Coverage-guided fuzzing: python -m tests.fuzz.run TARGET SECONDS. It leaves what it finds in .fuzz/."""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["sidecar"]):
    from tests.fuzz import targets

name, seconds = sys.argv[1:]
target, corpus = getattr(targets, name), Path(".fuzz") / name
corpus.mkdir(parents=True, exist_ok=True)
for at, seed in enumerate(targets.SEEDS[target]):
    (corpus / f"seed-{at}").write_bytes(seed)
limits = [f"-max_total_time={seconds}", "-timeout=10", "-rss_limit_mb=1024", "-max_len=12000"]
atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix=.fuzz/{name}-", *limits], target)
atheris.Fuzz()
