"""A pattern's fill, from a table, an array or a picture."""

from pathlib import Path

import numpy as np
from jaxtyping import Float
from PIL import Image, ImageOps

from qpjax._io.surfaces.read import MAX_BINARY_BYTES, read_npy
from qpjax._io.surfaces.scan import require_few_points
from qpjax._io.tables.parse import parse_table
from qpjax._io.text import FilePath, checked_size, read_text

_PICTURES = (".png", ".bmp", ".gif", ".tif", ".tiff", ".jpg", ".jpeg", ".webp", ".pbm", ".pgm")


def read_fill(path: FilePath) -> Float[np.ndarray, "..."]:
    suffix = Path(path).suffix.lower()
    if suffix in _PICTURES:
        return _picture(path)
    table = (
        read_npy(checked_size(path, MAX_BINARY_BYTES), "fiub")
        if suffix == ".npy"
        else parse_table(read_text(path), str(path))
    )
    require_few_points(table.values.size, str(path))
    for row, column in np.argwhere(~((table.values >= -1e-9) & (table.values <= 1 + 1e-9))):
        value = table.values[row, column]
        raise ValueError(
            f"{path}, row {table.lines[row]}: column {column + 1} holds "
            f"{'nothing' if np.isnan(value) else f'{value:g}'}, but a fill is a share from 0 to 1. Save the pixels "
            "alone, scaled to that range, with no numbering of the rows or columns."
        )
    return table.values[:, 0] if table.values.shape[1] == 1 else table.values


def _picture(path: FilePath) -> Float[np.ndarray, "first second"]:
    """Return the brightness, with x to the right and y upward."""
    file = checked_size(path, MAX_BINARY_BYTES)
    try:
        with Image.open(file) as opened:
            require_few_points(opened.width * opened.height, str(path))
            frames, picture = getattr(opened, "n_frames", 1), ImageOps.exif_transpose(opened)
            is_deep = picture.mode.startswith(("I", "F"))
            values = np.asarray(picture if is_deep else picture.convert("RGBA"), float)
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is not a picture that can be read ({error}). Save it again as PNG.") from None
    if frames > 1:
        raise ValueError(f"{path} holds {frames} pictures. Save the one that is the pattern.")
    if is_deep:
        values = values / (1 if picture.mode == "F" else 2**16 - 1)
    elif (values[..., 3] < 255).any() or np.ptp(values[..., :3], axis=-1).max() > 8:
        raise ValueError(
            f"{path} has colours or transparent parts. Save it in greys, with white for the medium and black for none."
        )
    else:
        values = values[..., :3].mean(axis=-1) / 255
    if 0 < values.max() < 0.01:
        raise ValueError(
            f"{path} is almost black: its brightest pixel is {values.max():.2g} of white. Save it with white for the "
            "medium."
        )
    return values[::-1].T
