"""What made a result, so that it is reused only while that is unchanged."""

import re
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import tomli_w

from emulation.batch import inputs
from emulation.bench.results import Inputs, Result
from emulation.bench.trial import Job
from emulation.lab.peers import PEERS, Peer


def of_all(jobs: Sequence[Job]) -> list[Inputs]:
    ours, found = inputs.our_code(), []
    daemons = {job.daemon: job for job in jobs}  # a daemon has the same config in all its jobs
    needs = {name: _needs(job) for name, job in daemons.items()}
    programs = {name: job.make_daemon() for name, job in daemons.items()}
    versions = {name: it.version() for name, it in programs.items() if isinstance(it, Peer)}
    for job in jobs:
        need = needs[job.daemon]
        config = {**job.settings.config, "learner": need.params}
        settings = replace(job.settings, config={}, config_label="")
        topology = replace(job.topology, series="")  # its matrices count, and not their place
        code = inputs.digest(ours, need.digest, versions.get(job.daemon))
        method = inputs.digest(topology, job.matrices, settings, config)
        found.append(Inputs(code, method, _folder(job, need)))
    return found


def keep_files(jobs: Sequence[Job], out: Path) -> None:
    """Copy what each learner needs into the result folder, or say there that it is missing."""
    for job in {job.daemon: job for job in jobs}.values():
        need = _needs(job)
        if not (folder := _folder(job, need)):
            continue
        config = {"algorithm": job.daemon, **job.settings.config, "learner": need.params}
        files = need.files | {"config.toml": tomli_w.dumps(config).encode()}
        if need.note:
            print(f"{job.daemon}: {need.note}", file=sys.stderr)
            files[inputs.MISSING] = f"{job.daemon}: {need.note}\n".encode()
        inputs.write(files, out / folder)


def warn_of_mixtures(results: Sequence[Result]) -> None:
    """The report averages all seeds in a folder, whenever they were measured."""
    found = defaultdict(set)
    for each in results:
        found[each.case.daemon, each.case.network, each.case.experiment].add(each.inputs)
    for daemon in sorted({key[0] for key, versions in found.items() if len(versions) > 1}):
        print(
            f"warning: the report averages seeds of {daemon} that differ in code, files or "
            "settings; run all of them again with --resume",
            file=sys.stderr,
        )


def _needs(job: Job) -> inputs.Needs:
    if job.daemon in PEERS:
        return inputs.Needs()
    return inputs.needs(job.daemon, job.settings.config.get("learner", {}))


def _folder(job: Job, need: inputs.Needs) -> str | None:
    if not (need.files or need.outside):
        return None
    digest = inputs.digest(need.digest, {**job.settings.config, "learner": need.params})
    return f"learners/{re.sub(r'[^A-Za-z0-9_]+', '-', job.daemon)[:60]}-{digest[:12]}"
