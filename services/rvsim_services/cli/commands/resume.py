from rvsim_services.cli import options


def command(
    folder: options.RunFolder,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Go on with a run that was stopped or killed. It ends as if nothing had happened."""
    from rvsim.runs.results import write_results
    from rvsim.runs.run import check_resumable, is_finished
    from rvsim.runs.store import Store
    from rvsim_actors.runtime import open_runtime
    from rvsim_services.cli import running

    with Store.reopen(folder) as store:
        if is_finished(store):
            running.tell(write_results(store), folder)
            return
        check_resumable(store)
        with open_runtime(runtime, address, workers) as opened:
            running.finish(store, opened)
