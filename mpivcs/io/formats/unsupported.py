"""Names the formats that are not read, and says how to convert them."""

import re

from mpivcs.errors import InputError
from mpivcs.io.stores.base import Probe

_XML = rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*"  # What may come before the first tag.
_BY_PANDAS = "Convert it to Parquet or CSV, as with pandas.{}"
_BY_PARAVIEW = "Save it as VTKHDF from ParaView, or save each step's values as a .npy file"

# How such a file begins, and the rest of a sentence about it. The first that matches counts.
_FILES = {
    rb"\x1f\x8b": "compressed with gzip. Unpack it with gunzip",
    rb"BZh\d": "compressed with bzip2. Unpack it with bunzip2",
    rb"\xfd7zXZ": "compressed with xz. Unpack it with unxz",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it with unzstd",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Unpack it with unlz4",
    rb"\x1f\x9d": "compressed with compress. Unpack it with uncompress",
    rb"7z\xbc\xaf": "a 7-Zip archive. Unpack it with 7z x",
    rb".{257}ustar": "a tar archive. Unpack it with tar xf",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it with h4toh5",
    rb"%%?MatrixMarket": "a Matrix Market file, but holds no matrix. Write it again",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with git lfs pull",
    rb"II[*+]\0|MM\0[*+]": "a TIFF file. Convert it with gdal_translate -of netCDF",
    rb"[\s\w\x01]{0,60}?BUFR.{3}[\x02-\x04]": "a BUFR file. Make a table of it with pdbufr",
    rb"SIMPLE  =": "a FITS file. Read it with astropy, and save it with numpy.save",
    rb"(?i:dset)\s+\S": "a GrADS control file. Convert it with cdo -f nc import_binary",
    rb"ARROW1|FEA1": "an Arrow table. " + _BY_PANDAS.format("read_feather"),
    rb"SQLite format": "an SQLite database. " + _BY_PANDAS.format("read_sql"),
    rb"\xd0\xcf\x11\xe0": "an Excel workbook or the like. Save it as CSV",
    rb"\x80[\x02-\x05]": "a Python pickle. Load it, and save the matrix with numpy.save",
    rb"# vtk DataFile": f"a legacy VTK file. {_BY_PARAVIEW}",
    rb"(/\*.*)?FoamFile|/\*-+\*- C\+\+": f"an OpenFOAM file. {_BY_PARAVIEW}",
    _XML + rb"<VTKFile": f"a VTK XML file. {_BY_PARAVIEW}",
    _XML + rb"<Xdmf": (
        "an XDMF file, which only describes data. Give the HDF5 file that it names; "
        "mpivcs inspect lists the datasets there"
    ),
    _XML + rb"<netcdf": "an NcML file, which only describes data. Give the files that it names",
    rb"(?i:\s*<!doctype html)|" + _XML + rb"(?i:<(html|head|body|h1|\S*error|\S*exception))": (
        "a web page or an error reply, not data. Download it again"
    ),
    rb"(\xef\xbb\xbf)?\s*<(\?xml|\w[^>]*>\s*<)": "an XML file. " + _BY_PANDAS.format("read_xml"),
    rb"\s*(\[\s*)?\{": (
        "JSON text. If it is a server's error reply, download it again. If it holds data, convert "
        "it to CSV, as with pandas.read_json"
    ),
}

# Likewise for a directory or a ZIP archive, by the name of a member.
_COLLECTIONS = {
    "md.idx": "an ADIOS dataset. Convert it with adios2_reorganize and the engine HDF5",
    "xl/workbook.xml": "an Excel workbook. Save it as CSV",
}


def refuse_if_known(probe: Probe, readable: str) -> None:
    """Raise InputError with advice if the input is of a known format that mpivcs cannot read.

    `readable` lists the formats that it can read, for the message.
    """
    path, members = probe.path, probe.members
    for member, advice in _COLLECTIONS.items():
        if member in members:
            raise InputError(f"'{path}' is {advice}.")
    if probe.is_directory:
        raise InputError(
            f"'{path}' is a directory. Give its files as a quoted pattern, such as '{path}/*.nc'."
        )
    if probe.is_zip:
        listed = ", ".join(members[:3]) + (", …" if len(members) > 3 else "")
        raise InputError(
            f"'{path}' is a ZIP archive (of {listed}), not {readable}. "
            "Unzip it, and give the file or folder inside."
        )
    for pattern, advice in _FILES.items():
        if re.match(pattern, probe.start, re.DOTALL):
            raise InputError(f"'{path}' is {advice}.")
