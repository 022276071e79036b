"""Values are what the instrument measured. The files are written here byte by byte, or by ezc3d."""

import struct
import zlib

import ezc3d
import numpy as np
import pytest
from PIL import Image

import bayesfanova as bf
from bayesfanova.data.readers.pictures import read_picture

PIXELS = np.array([[0, 1, 2], [3, 9, 15]])
LABELS = ["Fx1", "Fy1", "Fz1", "Mx1", "My1", "Mz1"]


def recording(frames=20, analogs=0):
    file = ezc3d.c3d()
    for key, value in {"RATE": [100], "LABELS": ["Hip"], "UNITS": ["mm"]}.items():
        file["parameters"]["POINT"][key]["value"] = value
    file["data"]["points"] = np.ones((4, 1, frames)) * np.arange(frames)
    if analogs:
        for key, value in {"RATE": [100], "LABELS": LABELS, "UNITS": ["V"] * 6}.items():
            file["parameters"]["ANALOG"][key]["value"] = value
        file["data"]["analogs"] = np.random.default_rng(0).uniform(1, 2, (1, analogs, frames))
    return file


def plate(path, kind):
    file = recording(analogs=6)
    corners = np.array([[200, -200, -200, 200], [300, 300, -300, -300], [0, 0, 0, 0.0]])[..., None]
    parts = {
        "USED": [1],
        "TYPE": [kind],
        "CHANNEL": np.arange(1, 7)[:, None],
        "CORNERS": corners,
        "ORIGIN": np.zeros((3, 1)),
        "CAL_MATRIX": np.random.default_rng(1).uniform(0, 90, (6, 6, 1)),
    }
    for name, value in parts.items():
        file["parameters"]["FORCE_PLATFORM"][name]["value"] = np.array(value)
    file.write(str(path))
    return file["data"]["analogs"][0]


def test_a_plate_of_type_4_gives_ezc3ds_own_forces(tmp_path):
    plate(path := tmp_path / "a.c3d", 4)
    expected = ezc3d.c3d(str(path), extract_forceplat_data=True)["data"]["platform"][0]
    curves = bf.read_curves(path, y=LABELS)
    np.testing.assert_allclose(
        curves.values.reshape(6, -1), np.vstack([expected["force"], expected["moment"]]), 1e-6
    )
    assert curves.channels[2:4] == ("Fz1 (N)", "Mx1 (Nmm)")


def test_other_plates_are_left_alone_or_marked(tmp_path):
    stored = plate(path := tmp_path / "a.c3d", 2)
    np.testing.assert_allclose(bf.read_curves(path, y="Fz1").values[0], stored[2], 1e-6)
    plate(path, 5)
    with pytest.raises(bf.InputError, match="Fz1 uncalibrated"):
        bf.read_curves(path, y="Fz1")


def test_a_c3d_file_is_never_cut_at_its_largest_frame_number(tmp_path):
    file = recording(70_000)
    file["data"]["points"][3] = 1
    file.write(str(path := tmp_path / "a.c3d"))
    with pytest.raises(bf.InputError, match="about 700.. frames, and only 65535"):
        bf.read_curves(path)


@pytest.mark.filterwarnings("error::bayesfanova.AnalysisWarning")
def test_a_c3d_file_that_ends_anywhere_is_refused_or_doubted(tmp_path):
    recording(40, 6).write(str(path := tmp_path / "a.c3d"))
    whole = path.read_bytes()
    for size in range(0, len(whole) - 512, 37):
        path.write_bytes(whole[:size])
        with pytest.raises((bf.InputError, bf.AnalysisWarning)):
            bf.read_curves(path, y="Fx1")


def test_events_in_a_header_a_latin_unit_and_a_path_with_accents(tmp_path):
    recording(analogs=6).write(str(tmp_path / "a.c3d"))
    raw = bytearray((tmp_path / "a.c3d").read_bytes().replace(b"VVVVVV", b"\xb0VVVVV"))
    raw[298:302], raw[304:312], raw[396:404] = (
        struct.pack("<2H", 12345, 2),
        struct.pack("<2f", 0.05, 0.15),
        b"RHS RHS ",
    )
    (path := tmp_path / "é.c3d").write_bytes(raw)
    np.testing.assert_allclose(
        bf.read_curves(path, y="Hip:X", events="RHS", normalise=2).values, [[5, 15]], 1e-5
    )
    assert bf.read_curves(path, y="Fx1").y_label == "Fx1 (°)"


def png(path, bits, colour, rows):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    head, data = (
        struct.pack(">2I5B", 3, 2, bits, colour, 0, 0, 0),
        b"".join(b"\0" + bytes(row) for row in rows),
    )
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", head)
        + chunk(b"IDAT", zlib.compress(data))
        + chunk(b"IEND", b"")
    )
    return path


def tiff(path, values, **tags):
    kind = "_uif".index(values.dtype.kind)
    numbers = {256: 3, 257: 2, 258: 8 * values.itemsize, 259: 1, 262: tags.get("white", 1), 273: 8}
    numbers |= {274: tags.get("turn", 1), 277: 1, 278: 2, 279: values.nbytes, 339: kind}
    entries = b"".join(struct.pack("<2HI2H", tag, 3, 1, number, 0) for tag, number in numbers.items())
    path.write_bytes(
        b"II*\0"
        + struct.pack("<I", 8 + values.nbytes)
        + values.tobytes()
        + struct.pack("<H", 11)
        + entries
        + bytes(4)
    )
    return path


@pytest.mark.parametrize(
    ("kind", "size"),
    [("u1", 17), ("i1", -8), ("<u2", 4000), ("<i2", -2000), ("<u4", 2**28), ("<i4", -9), ("<f4", -0.5)],
)
def test_a_tiffs_own_numbers(tmp_path, kind, size):
    assert (read_picture(tiff(tmp_path / "a.tif", (size * PIXELS).astype(kind)))[0] == size * PIXELS).all()


@pytest.mark.parametrize(("kind", "top"), [("u1", 255), ("<u2", 65535)])
def test_white_is_the_largest_value_at_every_depth(tmp_path, kind, top):
    assert (read_picture(tiff(tmp_path / "a.tif", PIXELS.astype(kind), white=0))[0] == top - PIXELS).all()


def test_every_format_is_turned_the_right_way_up(tmp_path):
    exif = Image.Exif()
    exif[274] = 3
    Image.fromarray(PIXELS.astype("u1")).save(tmp_path / "a.png", exif=exif)
    for path in (tmp_path / "a.png", tiff(tmp_path / "a.tif", PIXELS.astype("u1"), turn=3)):
        assert (read_picture(path)[0] == PIXELS[::-1, ::-1]).all()


@pytest.mark.parametrize(
    ("top", "kind"), [(15, "u1"), (255, "u1"), (4095, ">u2"), (1000, ">u2"), (65535, ">u2")]
)
def test_a_pgm_is_not_stretched(tmp_path, top, kind):
    (path := tmp_path / "a.pgm").write_bytes(f"P5 3 2 {top}\n".encode() + PIXELS.astype(kind).tobytes())
    assert (read_picture(path)[0] == PIXELS).all()
    path.write_text(f"P2 3 2 {top}\n" + " ".join(map(str, PIXELS.ravel())) + "\n")
    assert (read_picture(path)[0] == PIXELS).all()


def test_pngs_of_few_bits_and_with_alpha(tmp_path):
    assert (read_picture(png(tmp_path / "a.png", 4, 0, [[0x01, 0x20], [0x39, 0xF0]]))[0] == PIXELS).all()
    seen = read_picture(png(tmp_path / "a.png", 8, 4, [[5, 255, 6, 0, 7, 255]] * 2))[0]
    np.testing.assert_equal(seen, [[5, np.nan, 7]] * 2)
    with pytest.raises(bf.InputError, match="partly transparent"):
        read_picture(png(tmp_path / "a.png", 8, 4, [[5, 128] * 3] * 2))


def test_what_pillow_would_narrow_is_refused(tmp_path):
    for colour, channels in ((2, 3), (4, 2), (6, 4)):
        with pytest.raises(bf.InputError, match="over 8 bits"):
            read_picture(png(tmp_path / "a.png", 16, colour, [[255] * 6 * channels] * 2))
    with pytest.raises(bf.InputError, match="64-bit"):
        read_picture(tiff(tmp_path / "a.tif", PIXELS.astype("<f8")))


def test_depths_are_not_pooled(tmp_path):
    for name, kind in (("a", "u1"), ("b", "<u2")):
        Image.fromarray(PIXELS.astype(kind)).save(tmp_path / f"{name}.png")
    with pytest.raises(
        bf.InputError, match="a.png has pixels of 8-bit values, but b.png has pixels of 16-bit"
    ):
        bf.read_images(tmp_path)
