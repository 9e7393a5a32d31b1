"""Files as other simulators write them, and drawn textures to put in them."""

import numpy as np

import ddtea_jax as dd

FILM = dd.Device(
    shape="rectangle",
    size=(112e-9, 72e-9),
    thickness=1e-9,
    saturation_magnetization=1e6,
    exchange_stiffness=1.5e-11,
    damping=0.1,
    anisotropy=9e5,
    dmi=1.4e-3,
    cells=(28, 18, 1),
)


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


def walls(x, places, width=6e-9):
    """Néel walls between domains that start with +z, as the DMI of `FILM` favours them."""
    theta = sum(2 * np.arctan(np.exp(np.clip((x - place) / width, -50, 50))) for place in places)
    return np.stack([-np.sin(theta), 0 * x, np.cos(theta)])


def skyrmions(x, y, centres, radius=12e-9, twist=0.0, width=4e-9):
    """With their centres along −z."""
    z = np.array([x - cx + 1j * (y - cy) for cx, cy in centres])
    nearest = np.take_along_axis(z, np.abs(z).argmin(axis=0)[None], axis=0)[0]
    theta = 2 * np.arctan2(np.sinh(radius / width), np.sinh(np.abs(nearest) / width))
    phi = np.angle(nearest) + twist
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
