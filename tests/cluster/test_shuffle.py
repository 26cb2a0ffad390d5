"""The shuffle keeps every row in order, in a linear number of reads, and outlasts a worker."""

import os
import signal
from types import SimpleNamespace

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

from fewfit.progress import ignore
from fewfit_service.cluster import shuffle
from fewfit_service.cluster.connection import Cluster
from fewfit_service.datasets.imported import partitions_of
from fewfit_service.objects import Workspace, parse_url
from fewfit_service.objects.places import LocalPlace

PIECE_ROWS = 400


def shuffled(cluster, workspace, n_pieces, n_partitions):
    """Checks each partition against a plain filter of the table."""
    ids = np.random.default_rng(0).integers(10 * n_partitions, size=n_pieces * PIECE_ROWS)
    table = pl.DataFrame({"task": ids.astype(str), "row": np.arange(len(ids))})
    workspace.open()
    own, pieces = shuffle.Shuffle(workspace, n_partitions), table.iter_slices(PIECE_ROWS)
    shares = own.shares(cluster, (own.scatter(str(n), [rows]) for n, rows in enumerate(pieces)))
    homes = partitions_of(table["task"], n_partitions)
    for number, share in enumerate(shares):
        rows = share.collect()
        assert_frame_equal(table[:0] if rows is None else rows, table.filter(homes == number))
    kept = {spill.name for share in shares for spill in share.spills}
    assert {entry.name for entry in workspace.folder.files()} == {*kept, "_fewfit"}


def test_reads_grow_with_the_table_and_not_with_its_square(tmp_path, monkeypatch):
    reads, read = [], LocalPlace.read
    monkeypatch.setattr(LocalPlace, "read", lambda *given: reads.append(1) or read(*given))
    monkeypatch.setattr(shuffle, "FAN_OUT", 4)
    monkeypatch.setattr(shuffle, "BUFFER_BYTES", 40 * PIECE_ROWS)
    for size, rounds in (1, 1), (4, 1), (5, 2), (16, 2), (41, 3), (64, 3):
        reads.clear()
        workspace = Workspace(parse_url((tmp_path / str(size)).as_uri()))
        shuffled(SimpleNamespace(each=map), workspace, size, size)
        assert size <= len(reads) <= 4 * rounds * size  # one round would take size²


def test_a_worker_that_dies_in_the_second_round_costs_only_time(dask, tmp_path):
    died, here = tmp_path / "died", os.getpid()

    class Fatal(Workspace):
        """The worker that writes one chosen file dies before it can report that."""

        def write(self, name, data, **options):
            super().write(name, data, **options)
            if name == "0-0-0" and os.getpid() != here and not died.exists():
                died.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    workspace = Fatal(parse_url((tmp_path / "shuffle").as_uri()))
    shuffled(Cluster(dask.client, ignore), workspace, 3, shuffle.FAN_OUT + 1)
    assert died.exists()
    dask.ready()
