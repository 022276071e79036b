"""A greyscale picture's own numbers. Pillow prepares pictures for display, so what it changes is undone or refused."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import Image, ImageFile, ImageOps

from bayesfanova._errors import InputError

PICTURES = (".png", ".tif", ".tiff", ".bmp", ".pgm", ".jpg", ".jpeg", ".gif")
BITS, WHITE_IS_ZERO, SAMPLE_FORMAT = 258, 262, 339  # TIFF's tags
_ADVICE = "Save it as plain greyscale, or as a .npy file."


def _stored(picture: ImageFile.ImageFile) -> tuple[str, int]:
    """The kind of number in the file: "unsigned", "signed" or "floating"; and the largest unsigned one of its size."""
    if picture.format == "TIFF":
        tags = picture.getexif()
        bits, kind = (int(np.max(tags.get(tag, 1))) for tag in (BITS, SAMPLE_FORMAT))
        return {2: "signed", 3: "floating"}.get(kind, "unsigned"), 2**bits - 1
    decoder, _, _, arguments = picture.tile[0]
    if decoder.startswith("ppm") and picture.mode != "1":
        return "unsigned", int(np.asarray(arguments, object)[-1])
    mode, _, packing = str(np.ravel(np.asarray(arguments, object))[0]).partition(";")
    if picture.mode == "F":
        return "floating", 2**32 - 1
    bits = 16 if packing.startswith("16") else int(packing) if mode == "L" and packing.isdigit() else 8
    return "unsigned", 1 if picture.mode == "1" else 2**bits - 1


def _grey(picture: Image.Image, top: int) -> np.ndarray:
    """With NaN where it is transparent."""
    if picture.mode in ("I", "F") or picture.mode.startswith("I;"):
        values = np.asarray(picture, float)
        return np.where(values == picture.info.get("transparency"), np.nan, values)
    if top > 255:
        raise InputError(
            f"It has over 8 bits in each of several channels, which cannot be read truly. {_ADVICE}"
        )
    *colours, alpha = np.moveaxis(np.asarray(picture.convert("RGBA"), float), 2, 0)
    if np.ptp(colours, axis=0)[alpha > 0].any():
        raise InputError(
            "It is in colour, and a colour scale does not give values. Export greyscale, or numbers."
        )
    if (alpha % 255).any():
        raise InputError(
            f"Some of its pixels are partly transparent, so their values are in doubt. {_ADVICE}"
        )
    return np.where(alpha > 0, colours[0], np.nan)


def read_picture(path: Path) -> tuple[np.ndarray, str]:
    """Its values the right way up, with white as the largest; and the kind of number that they are."""
    try:
        with Image.open(path) as picture:
            if getattr(picture, "n_frames", 1) > 1:
                raise InputError("It holds several frames. Save each in a file of its own.")
            (kind, top), mode, rescaled = _stored(picture), picture.mode, picture.format == "PPM"
            inverted = picture.format == "TIFF" and picture.getexif().get(WHITE_IS_ZERO) == 0
            values = _grey(ImageOps.exif_transpose(picture), top)
    except (OSError, Image.DecompressionBombError) as error:
        raise InputError(
            f"It is no picture that can be read ({error}). A TIFF of 64-bit values is one. {_ADVICE}"
        ) from None
    if inverted and kind != "unsigned":
        raise InputError(
            f"It takes white to be zero, which has no clear meaning for {kind} numbers. {_ADVICE}"
        )
    if (
        kind != "floating" and mode != "P" and (rescaled or top < 255)
    ):  # Pillow stretches these to 8 or 16 bits
        values = np.round(values * top / (255 if top <= 255 else 65535))
    if kind == "signed":
        values = np.where(values > top // 2, values - top - 1, values)
    elif kind == "unsigned":
        values = top - values if inverted and top > 255 else values % (top + 1) if mode == "I" else values
    size = f"{top.bit_length()}-bit values" if top & (top + 1) == 0 else f"values up to {top}"
    return values, size if kind == "unsigned" else f"{kind} {size}"
