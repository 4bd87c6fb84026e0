"""Tables of points as PLY and LAS files."""

import laspy

FIELDS = ("x", "y", "z", "intensity", "ring")


def write_ply(path, table, form="binary_little_endian", prefix=""):
    head = f"ply\nformat {form} 1.0\nelement vertex {len(table)}\n"
    head += "".join(f"property float {prefix * (len(name) > 1)}{name}\n" for name in FIELDS) + "end_header\n"
    text = "".join(" ".join(map(str, row)) + "\n" for row in table).encode() if form == "ascii" else b""
    path.write_bytes(head.encode() + (text or table.astype(">f4" if "big" in form else "<f4").tobytes()))


def write_las(path, table):
    header = laspy.LasHeader(point_format=0)
    header.scales, header.offsets = [0.001] * 3, table[0, :3].round()
    header.add_extra_dim(laspy.ExtraBytesParams("ring", "u2"))
    points = laspy.LasData(header)
    for name, column in zip(FIELDS, table.T, strict=True):
        setattr(points, name, column if len(name) == 1 else column.astype(int))
    points.write(path)
