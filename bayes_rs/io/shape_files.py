"""Read GeoJSON, a GeoPackage or a shapefile, zipped or not."""

import re
import tempfile
import zipfile
from pathlib import Path, PurePosixPath

import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.names import find_name
from bayes_rs.tables.shapes import geo

_SHAPEFILE, _PARTS = b"\x00\x00\x27\x0a", (".shp", ".shx", ".dbf", ".prj", ".cpg")
_GEOJSON = re.compile(rb'"type"\s*:\s*"Feature(Collection)?"')
_LINKED_PROJECTION = re.compile(rb'(?i)"crs"\s*:\s*\{[^}]*"(link|url|href)"')


def read_shapes(
    contents: bytes, beside: Path | None, layer: str | None, encoding: str | None
) -> pd.DataFrame | None:
    """Return a GeoDataFrame, or None for any other kind of file.

    `beside` is the file's own path, by which a shapefile's other parts are found.
    """
    if contents.startswith(_SHAPEFILE):
        if beside is None:
            raise InputError("a shapefile is several files. Give them in one zip.")
        others = (path for path in beside.parent.iterdir() if path.stem == beside.stem)
        parts = {x.suffix.lower(): x.read_bytes() for x in others if x.suffix.lower() in _PARTS}
        return _read(parts, ".shp", None, encoding)
    if contents.startswith(b"SQLite format 3") and contents[68:70] == b"GP":
        return _read({".gpkg": contents}, ".gpkg", layer, None)
    if re.match(rb"(\xef\xbb\xbf)?\s*\{", contents) and _GEOJSON.search(contents):
        if _LINKED_PROJECTION.search(contents):  # which the reader would fetch
            raise InputError("its projection is a link. Save it with the projection's name.")
        return _read({".geojson": contents}, ".geojson", None, None)
    return None


def read_zipped_shapefile(
    archive: zipfile.ZipFile, layer: str | None, encoding: str | None
) -> pd.DataFrame | None:
    """Return the archive's shapefile; or None, if it has none or another member is asked for."""
    members = {PurePosixPath(name): name for name in archive.namelist() if "__MACOSX" not in name}
    layers = {path.stem: path.with_suffix("") for path in members if path.suffix.lower() == ".shp"}
    if not layers or (layer in members.values() and not str(layer).lower().endswith(".shp")):
        return None
    stem = layers[_chosen(list(layers), layer and PurePosixPath(layer).name.removesuffix(".shp"))]
    parts = {
        path.suffix.lower(): archive.read(name)
        for path, name in members.items()
        if path.suffix.lower() in _PARTS and path.with_suffix("") == stem
    }
    return _read(parts, ".shp", None, encoding)


def _chosen(layers: list[str], wanted: str | None) -> str:
    if wanted is None and len(layers) != 1:
        raise InputError(f"it has the layers {listing(map(repr, layers))}. Choose with `sheet`.")
    return layers[0] if wanted is None else str(find_name(wanted, layers, "layer"))


def _read(
    parts: dict[str, bytes], main: str, layer: str | None, encoding: str | None
) -> pd.DataFrame:
    """Read copies of the files, so that the reader leaves nothing beside the user's own."""
    geopandas, errors = geo(), geo("pyogrio.errors")
    if main == ".shp" and (lacking := [end for end in (".shx", ".dbf") if end not in parts]):
        raise InputError(f"the shapefile's {listing(lacking)} must lie beside it.")
    with tempfile.TemporaryDirectory() as folder:
        for ending, contents in parts.items():
            Path(folder, f"shapes{ending}").write_bytes(contents)
        path = Path(folder, f"shapes{main}")
        try:
            layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"].tolist()
            options = {"on_invalid": "fix"} | ({"encoding": encoding} if encoding else {})
            table = geopandas.read_file(path, layer=_chosen(layers, layer), **options)
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise InputError(f"it is damaged ({str(error).replace(folder, '')}).") from None
    objects = table.select_dtypes("object", exclude="str")
    lists = [
        name for name, values in objects.items() if values.map(pd.api.types.is_list_like).any()
    ]
    return table.assign(**{name: table[name].map(str, na_action="ignore") for name in lists})
