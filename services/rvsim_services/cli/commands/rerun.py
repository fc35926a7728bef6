from rvsim_services.cli import options


def command(
    folder: options.RunFolder, out: options.Out = None, overwrite: options.Overwrite = False
) -> None:
    """Play a run's recorded commands, injections and faults again, and compare the hours."""
    from rvsim.errors import RvsimError, refuse
    from rvsim.runs.rerun import rerun, same
    from rvsim.runs.results import write_results
    from rvsim.runs.run import new_folder
    from rvsim.runs.store import Store
    from rvsim_services.cli import running
    from rvsim_services.cli.output import say

    if out is not None and out.resolve() == folder.resolve():
        raise refuse(out, "--out", "this is the run to be played; name another folder")
    with Store.read(folder) as source:
        if source.spec.kind == "plan":
            raise refuse(folder, "", "this is an open-loop plan; check it with `rvsim verify`")
        out = out or new_folder(source.study.name, "rerun")
        with Store.create(out, source.study, source.spec, overwrite) as copy:
            differing = [old.step for old, new in rerun(source, copy) if not same(old, new)]
            summary = write_results(copy)
    running.tell(summary, out)
    if differing:
        raise RvsimError(f"{len(differing)} hours differ from the record, from step {differing[0]}")
    say(f"all {summary['steps']} hours are as recorded")
