"""Tells the files that are not text by their first bytes, whatever they are called."""

EXCEL = "an Excel workbook"
PARQUET = "a Parquet file"
ZIP = "a ZIP archive"

_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "a spreadsheet in Excel's old format (.xls), or one with a password",
    b"\x1f\x8b": "a compressed file",
    b"\x93NUMPY": "a NumPy file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"ARROW1\0\0": "an Arrow (Feather) file",
    b"\x89HDF\r\n": "an HDF5 file",
    b"PAR1\x15": PARQUET,  # with the start of a page's header, since PAR1 could be a column's title
}
_ZIP_MEMBERS = {
    b"xl/workbook.bin": "a spreadsheet in Excel's binary format (.xlsb)",
    b"xl/workbook.xml": EXCEL,
    b"xl/worksheets/": EXCEL,
    b"vnd.oasis.opendocument.spreadsheet": "an OpenDocument spreadsheet (.ods)",
}


def binary_format(data: bytes) -> str | None:
    """The format's name, as it stands in a sentence. None for what may be text."""
    if data.startswith(b"PK\x03\x04"):
        return next((name for member, name in _ZIP_MEMBERS.items() if member in data), ZIP)
    return next((name for signature, name in _SIGNATURES.items() if data.startswith(signature)), None)
