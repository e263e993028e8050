from streamkf import Sample
from streamkf.timing.merge import merge_by_time


async def test_files_that_share_a_restart_are_merged_run_by_run():
    async def rows(*times):
        yield [Sample(time, {}) for time in times]

    streams = [rows(0, 1, 2, 3, 0, 1, 2), rows(0, 2, 0, 2)]
    instants = [instant async for batch in merge_by_time(streams, "ab") for instant in batch]
    assert [(i[0][1].time, len(i)) for i in instants] == [
        (0, 2),
        (1, 1),
        (2, 2),
        (3, 1),
        (0, 2),
        (1, 1),
        (2, 2),
    ]
