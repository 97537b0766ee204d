import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu.result import DAY_S
from pmucal_gpu.store.archive import opened_archive
from pmucal_gpu.store.nights import History, Night

_FOLDERS = itertools.count()


def night(day, days=1.0, content=""):
    return Night(day * DAY_S, (day + days) * DAY_S - 1, True, content, "healthy", b"", b"")


PUTS = st.tuples(st.sampled_from(["a", "b", "ü"]), st.integers(0, 4), st.integers(0, 10**6))


@settings(max_examples=30)
@given(st.lists(PUTS | st.sampled_from(["export", "export", "edit", "widen"]), max_size=20))
def test_the_export_is_every_row_in_order_however_it_came_about(tmp_path, steps):
    folder, rows, cells = tmp_path / str(next(_FOLDERS)), {}, 2
    folder.mkdir()
    with opened_archive(folder / "a.sqlite") as archive:
        for step in (*steps, "export"):
            if step == "export":
                header = b",".join([b"column"] * cells) + b"\r\n"
                archive.export(folder / "h.csv", header, cells)
                lines = (",".join((row + [""] * cells)[:cells]) + "\r\n" for _, row in sorted(rows.items()))
                assert (folder / "h.csv").read_bytes() == header + "".join(lines).encode()
            elif step == "edit":
                (folder / "h.csv").write_text("saved by a spreadsheet")
            elif step == "widen":
                cells += 1
            else:
                line, day, value = step
                row = rows[day, line] = [line, *[str(value)] * (cells - 1)]
                archive.put(line, night(day), f"{','.join(row)}\r\n".encode(), cells)


def test_only_nights_that_share_no_frames_are_evidence_for_tonight():
    rolling = History(nights=tuple(night(day, 3) for day in range(9)))
    assert rolling.before(night(9, 3)) == [night(0, 3), night(3, 3), night(6, 3)]
    daily = History(nights=tuple(night(day) for day in range(5)))
    assert daily.before(night(2)) == [night(0), night(1)]
    # The same bytes under another time zone.
    assert History(nights=(night(0, content="x"),)).before(night(0.95, content="x")) == []
