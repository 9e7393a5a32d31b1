"""Files as other simulators write them."""

import numpy as np


def write_ovf(path, values, cell_size, *, time=None, version=2, width=4, newline="\n", extra=()):
    """`values` has the axes (3, nz, ny, nx), and a `width` of 0 writes text."""
    kind = f"Binary {width}" if width else "Text"
    lines = [
        "OOMMF OVF 2.0" if version == 2 else "OOMMF: rectangular mesh v1.0",
        "Segment count: 1",
        "Begin: Segment",
        "Begin: Header",
    ]
    lines += ["meshtype: rectangular", "meshunit: m", "valuedim: 3" if version == 2 else "valuemultiplier: 1", *extra]
    if time is not None:
        lines.append(
            f"Desc: Total simulation time:  {float(time)!r}  s" if version == 2 else f"Desc: Time (s): {float(time)!r}"
        )
    for axis, count, size in zip("xyz", values.shape[:0:-1], cell_size, strict=True):
        lines += [f"{axis}nodes: {count}", f"{axis}stepsize: {float(size)!r}"]
    head = "".join(f"# {line}{newline}" for line in [*lines, "End: Header", f"Begin: Data {kind}"])
    rows = np.moveaxis(values, 0, -1).reshape(-1, 3)
    if width:
        data = (
            np.append({4: 1234567.0, 8: 123456789012345.0}[width], rows)
            .astype(f"{'<' if version == 2 else '>'}f{width}")
            .tobytes()
        )
    else:
        data = "".join(" ".join(map(repr, row)) + " " + newline for row in rows.tolist()).encode()
    path.write_bytes(head.encode() + data + f"# End: Data {kind}{newline}# End: Segment{newline}".encode())


def write_folder(folder, layout, times, frames, cell_size, *, table=None, ms=8e5):
    """Frames in one simulator's layout. `table` is (t, J, total energy), or None for no table."""
    folder.mkdir(parents=True)
    for i, (t, m) in enumerate(zip(times, frames, strict=True)):
        if layout == "mumax3":
            write_ovf(folder / f"m{i:06d}.ovf", m, cell_size, time=t)
        elif layout == "mumax+":
            extra = [
                "Desc: Total simulation time:  0  ",
                *(f"{a}{b}: 0" for a in "xyz" for b in ("min", "max", "base")),
            ]
            write_ovf(folder / f"ferromagnet_1_magnetization_{i:06d}.ovf", m, cell_size, time=t, extra=extra)
        else:
            write_ovf(
                folder / f"dot-Oxs_TimeDriver-Magnetization-{i:02d}-{7 * i:03d}.omf", ms * m, cell_size, time=t, width=8
            )
    if table is None:
        return
    name, header, row = {
        "mumax3": (
            "table.txt",
            "# t (s)\tJx (A/m2)\tJy (A/m2)\tJz (A/m2)\tE_total (J)\nrelaxed, and now running",
            "{0!r}\t0\t0\t{1!r}\t{2!r}",
        ),
        "mumax+": ("out.txt", "# time\tjcur\te_total", "{0!r}\t[0.0, 0.0, {1!r}]\t{2!r}"),
        "oommf": (
            "dot.odt",
            "# ODT 1.0\n# Units: J A/m^2 s\n# Columns: {Oxs_SpinXferEvolve:evolve:Total energy} \\\n"
            "# {Oxs_SpinXferEvolve:evolve:average J} {Oxs_TimeDriver::Simulation time}",
            "  {2!r}  {1!r}  {0!r}",
        ),
    }[layout]
    (folder / name).write_text(
        "\n".join([header, *(row.format(*values) for values in np.transpose(table).tolist())]) + "\n"
    )
