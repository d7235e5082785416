"""Formats that people try and that are not read: what each is, and what to do instead."""

import json
import re
from contextlib import suppress

_EXPORT = "Export its signals as CSV, Parquet or EDF"

_BY_BYTES = {
    rb"PK\x03\x04": "a zip file, or a damaged workbook. Save the sheet as CSV, or unpack the zip",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar": "a packed archive. Unpack it first",
    rb"\x89HDF": f"an HDF5 file. {_EXPORT}",
    rb"Obj\x01": f"an Avro file, such as Empatica's EmbracePlus writes. {_EXPORT}, a file a sensor",
    rb"SQLite format 3": f"an SQLite database. {_EXPORT}",
    rb"ARROW1|FEA1": "an Arrow (Feather) file. Save it as Parquet",
    rb"\x93NUMPY": "a NumPy array. Analyse it with the Python API, or save it with numpy.savetxt",
    rb"\x80[\x04\x05]\x95|\x80[\x02\x03][}\](c]": "a Python pickle, which could run code. Load "
    "it yourself and use the Python API, or save it as CSV",
    rb"TDSm": f"a LabVIEW TDMS file. {_EXPORT}, or as .lvm",
    rb"GDF \d": "a GDF file. Convert it to EDF",
    rb"RIFF....WAVE": "a WAV file. Save its samples as CSV, and give --rate",
    rb".{128}DICM": f"a DICOM file. {_EXPORT}",
    rb"%PDF|\x89PNG|\xff\xd8\xff": "a document or a picture. Export the samples themselves as CSV",
    # The device's version and the firmware's type, in the header that Shimmer3 puts on its card.
    rb"(?=.{0,29}[\0-\x08]).{30}\0[\x03\x0a]..\0[\x02\x03]\0": "a Shimmer binary log. Export it "
    "from Consensys as calibrated CSV",
}
_BY_SUFFIX = {
    ".adicht": "a LabChart document. Export it as LabChart text",
    ".adidat": "a LabChart document. Export it as LabChart text",
    ".cwa": "an Axivity recording. Export it as CSV",
    ".c3d": f"a C3D file. {_EXPORT}",
    ".vhdr": "a BrainVision header. Export the recording as EDF",
    ".fif": "an MNE recording. Export it as EDF",
}
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{"])')
_XML = re.compile(r"\s*<(\?xml|!doctype|html)", re.IGNORECASE)
XML_ROOT = r"(?>\s*(?:<\?[^>]*>|<!--[\s\S]*?-->))*\s*<(?:\w+:)?"  # up to the first element's name
_ACTIVITY = re.compile(rf"{XML_ROOT}(TrainingCenterDatabase|gpx)", re.IGNORECASE)


def foreign_format(head: bytes, text: str, suffix: str) -> str | None:
    """From a file's first bytes, and the same as text."""
    for sign, remedy in _BY_BYTES.items():
        if re.match(sign, head, re.DOTALL):
            return remedy
    if _JSON.match(text) and not _is_title(text):
        return "JSON, which is not read. Save its samples as CSV, with a row for each"
    if _XML.match(text) and not _ACTIVITY.match(text):
        return "XML, but neither TCX nor GPX. Save its samples as CSV"
    return _BY_SUFFIX.get(suffix.lower())


def _is_title(text: str) -> bool:
    """Some loggers put their settings above a table, as a line of JSON."""
    with suppress(ValueError, RecursionError):
        rest = text.lstrip()[json.JSONDecoder().raw_decode(text.lstrip())[1] :].strip()
        return bool(rest) and not _JSON.match(rest)
    return False
